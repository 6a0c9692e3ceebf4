"""Event location, for jumps alone under a forcing with an edge that moves or that u sets off."""
