"""The paper's figures and tables, further experiments, and the benchmarks."""
