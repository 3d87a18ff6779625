"""Fuzz the reading of entries from the cache file and from Redis.

pip install atheris; python -m fuzz.stored -max_total_time=60
"""

import atheris

with atheris.instrument_imports(include=["txdnscache"]):
    from fuzz.harness import run
    from tests.persistence import samples

if __name__ == "__main__":
    run(samples.check_stored, samples.seeds())
