"""Fuzz the reading of clients' queries against dnspython.

pip install atheris; python -m fuzz.queries -max_total_time=60
"""

from fuzz.harness import oracles, run, samples

if __name__ == "__main__":
    run(oracles.check_query, samples.queries())
