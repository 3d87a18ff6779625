"""Runs one of the wire tests' checks under atheris. Arguments go to libFuzzer."""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["txdnscache"]):
    from tests.wire import oracles, samples

__all__ = ["oracles", "run", "samples"]


def run(check, seeds):
    # libFuzzer ends the process itself, so the corpus is left behind.
    corpus = tempfile.mkdtemp(prefix="txdnscache-corpus-")
    for number, seed in enumerate(seeds):
        Path(corpus, str(number)).write_bytes(seed)
    atheris.Setup([*sys.argv, corpus], check)
    atheris.Fuzz()
