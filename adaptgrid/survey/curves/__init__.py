"""The curves in the plane along which the data jump or kink."""
