"""Under an infinite rate of jumps: continuous elements, and exponential steps in their modes."""
