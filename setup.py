"""Builds the optional C module. Everything else is declared in pyproject.toml."""

import sys

from setuptools import Extension, setup

hits = Extension("txdnscache.server._hits", ["txdnscache/server/_hits.c"], optional=True)

setup(ext_modules=[hits] if (sys.platform, sys.byteorder) == ("linux", "little") else [])
