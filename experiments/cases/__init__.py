"""Problems that the scripts, the benchmarks and the tests share, each with its true solution."""
