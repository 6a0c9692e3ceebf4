"""Under a finite rate of jumps: discontinuous elements, and Radau steps solved by iteration."""
