"""What every method shares in time: the system of ODEs, the loop over steps, and error control."""
