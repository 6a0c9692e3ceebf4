"""How many blocks a piece of work is worth."""

_LEAST = 2e6  # multiplications: about a millisecond


def worthwhile(shares: int, work: float) -> int:
    """Return `shares`, or fewer if each would take less time than handing it over does."""
    return max(1, min(shares, int(work / _LEAST)))
