"""Fuzz the reading of other servers' replies against dnspython.

pip install atheris; python -m fuzz.replies -max_total_time=60
"""

from fuzz.harness import oracles, run, samples

if __name__ == "__main__":
    run(oracles.check_reply, samples.replies())
