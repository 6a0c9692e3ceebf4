"""Names for the kinds of array that the library passes around."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.float64]
ComplexArray: TypeAlias = NDArray[np.complex128]
IntArray: TypeAlias = NDArray[np.int64]
BoolArray: TypeAlias = NDArray[np.bool_]

#: Named arrays, as they go into an .npz file.
Arrays: TypeAlias = dict[str, NDArray[Any]]

#: A checked function from points of shape (n, d) to values of shape (n, m).
Sampler: TypeAlias = Callable[[FloatArray], FloatArray]

EPS = float(np.finfo(float).eps)

#: The round-off of a user's formula, as a share of the sizes of its terms.
FORMULA_NOISE = 1e3 * EPS

#: Two times that differ by this share are the same but for round-off.
SAME_TIME = 1e-12

#: A value past this counts as infinite: the product of two such values is about to overflow.
HUGE = 1e150
