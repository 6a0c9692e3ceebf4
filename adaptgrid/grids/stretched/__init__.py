"""Products of spectral elements that widen geometrically, to stand for the whole space."""
