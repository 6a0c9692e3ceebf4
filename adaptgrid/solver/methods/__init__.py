"""The ways to solve a problem. `table` lists them in the order in which they are tried."""
