"""High-order panels on a line, which meet at the discontinuities."""
