"""The C module, built apart from the installed one, with AddressSanitizer and UBSan."""

import importlib.util
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import atheris

ROOT = Path(__file__).parents[1]
BUILT = ROOT / "build/sanitized/_hits.so"
RUNTIME = str(Path(atheris.path(), "asan_with_fuzzer.so"))


def load():
    """The sanitizers have to be loaded before Python is, so this first starts the program anew."""
    if os.environ.get("LD_PRELOAD") != RUNTIME:
        _build()
        settings = {
            "LD_PRELOAD": RUNTIME,
            "PYTHONMALLOC": "malloc",  # so that each object has its own guarded block
            "ASAN_OPTIONS": "detect_leaks=0",  # the interpreter does not free everything
        }
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | settings)
    return importlib.util.module_from_spec(importlib.util.spec_from_file_location("_hits", BUILT))


def _build():
    BUILT.parent.mkdir(parents=True, exist_ok=True)
    command = [shutil.which("clang") or sys.exit("This needs clang."), "-shared", "-fPIC", "-g"]
    command += ["-O1", "-fsanitize=address,undefined,fuzzer-no-link", "-fno-sanitize-recover=all"]
    command += ["-I", sysconfig.get_path("include"), "-o", BUILT]
    subprocess.run([*command, ROOT / "txdnscache/server/_hits.c"], check=True)
