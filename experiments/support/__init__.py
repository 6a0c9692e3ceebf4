"""What the scripts share: flags, one figure style, and files that are written whole."""
