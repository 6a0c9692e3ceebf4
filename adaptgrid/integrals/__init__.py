"""The jump and integral operators that several methods use."""
