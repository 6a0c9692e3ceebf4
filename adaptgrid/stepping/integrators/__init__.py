"""Time steps. A scheme asks for conditional expectations and does not know which grid answers."""
