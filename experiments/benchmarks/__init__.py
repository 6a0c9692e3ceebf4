"""Timings beside peers. Each module prints one section of docs/benchmarks.md."""
