"""The demonstration, the benchmark and the load tests. docs/benchmarks.md has the method."""
