"""The elementary step-size controller of an embedded pair."""

#: The next step is this share of the one that would just be accepted.
SAFETY = 0.8

#: The least and the most by which one step is multiplied for the next.
MIN_FACTOR, MAX_FACTOR = 0.15, 5.0


def step_factor(error: float, order: int) -> float:
    """Return the factor on a step whose error, of that `order`, was `error` times the allowed."""
    return float(min(max(SAFETY * max(error, 1e-30) ** (-1 / order), MIN_FACTOR), MAX_FACTOR))
