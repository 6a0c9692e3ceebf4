"""A bucket priority queue of surpluses, for a budget of points that does not cover them all."""

import numpy as np
from sortedcontainers import SortedDict

from adaptgrid.numerics.types import FloatArray, IntArray


def largest_first(surpluses: FloatArray, count: int) -> IntArray:
    """Return the positions of the `count` largest surpluses, in decreasing order.

    The queue holds one band per power of two, and only the bands that are taken are sorted.
    """
    exponents = np.frexp(surpluses)[1].astype(np.int16)
    banded = np.argsort(exponents, kind="stable")
    bands = np.split(banded, np.flatnonzero(np.diff(exponents[banded])) + 1)
    queue = SortedDict({int(exponents[band[0]]): band for band in bands if len(band)})
    taken, wanted = [banded[:0]], count
    while queue and wanted > 0:
        _, band = queue.popitem()
        taken.append(band[np.argsort(-surpluses[band], kind="stable")][:wanted])
        wanted -= len(band)
    return np.concatenate(taken)
