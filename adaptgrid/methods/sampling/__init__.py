"""Means over sampled paths, for problems on which no grid converges."""
