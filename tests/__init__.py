"""The test suite. It mirrors the package, and shares what is in `support`."""
