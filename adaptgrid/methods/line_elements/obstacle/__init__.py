"""Elements above an obstacle: complementarity at each stage, and fine panels where contact ends."""
