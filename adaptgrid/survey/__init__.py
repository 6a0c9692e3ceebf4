"""What is found out about a problem once, for all methods."""
