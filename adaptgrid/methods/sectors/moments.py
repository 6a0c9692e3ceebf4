"""Product integration of a weakly singular potential over one curved, thin element.

For each target, both axes of the element get a composite Gauss rule that is graded geometrically
towards the nearest point. Around a target within the element a small parallelogram is left out.
"""

import math

import numpy as np

from adaptgrid.methods.sectors.potential import CELL_BITS, FIRST_OCTAVE
from adaptgrid.numerics import legendre
from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.legendre import ALPHA, BETA
from adaptgrid.numerics.types import FloatArray

# The most nodes of a panel, which reach round-off.
_PANEL_NODES = 24

# The most nodes of a rule along one axis, which is the size of its buffer.
_RULE_NODES = 4096

# By the number of nodes, Gauss's nodes and weights.
_GAUSS = np.array(
    [
        np.pad(legendre.gauss(max(n, 1)), ((0, 0), (0, _PANEL_NODES - max(n, 1))))
        for n in range(_PANEL_NODES + 1)
    ]
)

# The length of the first panel over the distance to the singularity, where the axes are normal.
_FIRST_PANEL = 2.0

# Each next panel ends so many times farther off.
_PANEL_RATIO = 4.0

# Gauss's rule on such panels converges with the Bernstein ellipse of this parameter.
_ELLIPSE = 2.9

# Where the axes meet at a sharper angle, down to this sine, the panels are shorter.
_LEAST_SINE = 0.15

# The starts along the base in the search for the nearest point, since a base is gently curved.
_STARTS = 5

# The Gauss–Newton steps from the best start.
_STEPS = 6

# The bits of the mantissa of a float, and the bias of its exponent (IEEE 754).
_MANTISSA_BITS = 52
_BIAS = 1023
_SHIFT = _MANTISSA_BITS - CELL_BITS
_FIRST_CELL = (_BIAS + FIRST_OCTAVE) << CELL_BITS
_REST = (1 << _SHIFT) - 1


@compiled
def element_moments(
    targets: FloatArray,
    holes: FloatArray,
    ray: FloatArray,
    span: tuple[float, float],
    table: FloatArray,
    lengths: tuple[float, float, float],
    digits: tuple[float, int],
    out: FloatArray,
) -> None:
    """Add ∫∫ G(|target − t · ray(ξ)|) P_a(ξ) P_b(z(t)) dξ dt to `out`, of shape (targets, a, b).

    Args:
        targets: Measured from the apex.
        holes: For a target in the element, its ξ and t and half the sides of its hole; else zeros.
        span: The element's ends in t, at which z is −1 and 1.
        table: That of the `Potential`.
        lengths: The reach of G, the distance within which it is rough, and the longest panel there.
        digits: −log of the relative error, and the degree in ξ that the rule has to allow for.
    """
    (low, high), (reach, rough, longest), (exponent, degree) = span, lengths, digits
    _, along_terms, across_terms = out.shape
    along, across = np.empty((2, _RULE_NODES)), np.empty((2, _RULE_NODES))
    along_table = np.empty((_RULE_NODES, max(along_terms, len(ray))))
    across_table, points = np.empty((across_terms, _RULE_NODES)), np.empty((_RULE_NODES, 2))
    values, sums, starts = np.empty(_RULE_NODES), np.empty(across_terms), np.empty((_STARTS, 4))
    for k in range(_STARTS):
        starts[k] = _ray_at(ray, 2 * k / (_STARTS - 1) - 1)
    width = high * np.hypot(starts[:, 2], starts[:, 3]).max()
    height, whole = np.hypot(starts[:, 0], starts[:, 1]).max(), 0
    for i in range(len(targets)):
        (x, y), (z, t, gap_z, gap_t) = targets[i], holes[i]
        distance, sine = 0.0, 1.0
        if not gap_z:
            z, t, distance = _nearest(x, y, ray, starts, low, high, width)
            if distance > reach:
                continue
            gap_z, gap_t = _FIRST_PANEL * distance / width, _FIRST_PANEL * distance / height
        if gap_z < 2 * _FIRST_PANEL or gap_t < _FIRST_PANEL * (high - low):
            a, b, c, d = _ray_at(ray, z)
            sine = max(abs(a * d - b * c) / (math.hypot(a, b) * math.hypot(c, d)), _LEAST_SINE)
        cap = longest if distance < rough else np.inf
        ratio, shrink = 1 + (_PANEL_RATIO - 1) * sine, sine if distance else 1.0
        m = _rule(-1.0, 1.0, z, shrink * gap_z, ratio, cap / width, exponent, degree, along)
        n = _rule(low, high, t, shrink * gap_t, ratio, cap / height, exponent, across_terms, across)
        # Distant targets in a row have the same single panel.
        if m != whole or shrink * gap_z < 2 or cap < 2 * width:
            for j in range(m):
                _legendre(along[0, j], along_table[j])
                points[j] = 0.0
                for k in range(len(ray)):
                    points[j, 0] += ray[k, 0] * along_table[j, k]
                    points[j, 1] += ray[k, 1] * along_table[j, k]
        whole = m if shrink * gap_z >= 2 and cap >= 2 * width else 0
        for j in range(n):
            _legendre(2 * (across[0, j] - low) / (high - low) - 1, across_table[:, j])
        for j in range(m):
            beside = not distance and abs(along[0, j] - z) < gap_z
            for k in range(n):
                dx, dy = x - across[0, k] * points[j, 0], y - across[0, k] * points[j, 1]
                skipped = beside and abs(across[0, k] - t) < gap_t
                values[k] = 0.0 if skipped else across[1, k] * _potential(table, dx * dx + dy * dy)
            for b in range(across_terms):
                total = 0.0
                for k in range(n):
                    total += values[k] * across_table[b, k]
                sums[b] = along[1, j] * total
            for a in range(along_terms):
                for b in range(across_terms):
                    out[i, a, b] += along_table[j, a] * sums[b]


@compiled
def _potential(table: FloatArray, square: float) -> float:
    """Return G at the root of `square`, whose leading bits are the number of its cell."""
    bits = int(np.float64(square).view(np.int64))
    cell = min(max((bits >> _SHIFT) - _FIRST_CELL, 0), len(table) - 1)
    z = (bits & _REST) / (_REST + 1)
    return float(table[cell, 0] + z * (table[cell, 1] + z * (table[cell, 2] + z * table[cell, 3])))


@compiled
def _legendre(z: float, out: FloatArray) -> None:
    before, current = 0.0, 1.0
    for k in range(len(out)):
        out[k] = current
        before, current = current, ALPHA[k] * z * current - BETA[k] * before


@compiled
def _ray_at(ray: FloatArray, z: float) -> tuple[float, float, float, float]:
    """Return the ray and its derivative."""
    x = y = dx = dy = before = slope = 0.0
    current = 1.0
    for k in range(len(ray)):
        x, y = x + ray[k, 0] * current, y + ray[k, 1] * current
        dx, dy = dx + ray[k, 0] * slope, dy + ray[k, 1] * slope
        slope = z * slope + (k + 1) * current
        before, current = current, ALPHA[k] * z * current - BETA[k] * before
    return x, y, dx, dy


@compiled
def _nearest(
    x: float, y: float, ray: FloatArray, starts: FloatArray, low: float, high: float, width: float
) -> tuple[float, float, float]:
    """Return ξ and t of the element's nearest point, and about the distance to it."""
    best_z, best_t, least, z = 0.0, 0.0, np.inf, 0.0
    for k in range(_STARTS + _STEPS):
        if k < _STARTS:
            z = 2 * k / (_STARTS - 1) - 1
            a, b, c, d = starts[k, 0], starts[k, 1], starts[k, 2], starts[k, 3]
        elif k == _STARTS and least > 4 * width**2:
            break
        else:
            z = best_z if k == _STARTS else z
            a, b, c, d = _ray_at(ray, z)
        free = (x * a + y * b) / (a * a + b * b)
        t = min(max(free, low), high)
        dx, dy = x - t * a, y - t * b
        if dx * dx + dy * dy < least:
            best_z, best_t, least = z, t, dx * dx + dy * dy
        if k >= _STARTS and t > 0:
            if t == free:
                z += (a * dy - b * dx) / (t * (a * d - b * c))
            else:
                z += (c * dx + d * dy) / (t * (c * c + d * d))
            z = min(max(z, -1.0), 1.0)
    return best_z, best_t, max(math.sqrt(least), 1e-15)


@compiled
def _rule(
    low: float,
    high: float,
    centre: float,
    first: float,
    ratio: float,
    longest: float,
    exponent: float,
    degree: int,
    out: FloatArray,
) -> int:
    """Write the nodes and weights of panels that grow from `centre`, and return their number."""
    single = first >= high - low and longest >= high - low
    ellipse = _ELLIPSE
    if single:
        ellipse = max(2 * min(first, longest) / (high - low), _ELLIPSE)
    order = min(math.ceil((exponent / math.log(ellipse) + degree) / 2), _PANEL_NODES)
    if single:
        return _panel(low, high, order, out, 0)
    count = 0
    for sign, length in ((-1.0, centre - low), (1.0, high - centre)):
        start, stop = 0.0, min(first, longest)
        while start < length:
            # The last panel for which there is room takes all the rest.
            full = count + 2 * order > _RULE_NODES // (2 if sign < 0 else 1)
            stop = length if full else min(stop, length)
            count = _panel(centre + sign * start, centre + sign * stop, order, out, count)
            start, stop = stop, min(ratio * stop, stop + longest)
    return count


@compiled
def _panel(start: float, stop: float, order: int, out: FloatArray, count: int) -> int:
    for k in range(order):
        out[0, count + k] = start + (stop - start) * (1 + _GAUSS[order, 0, k]) / 2
        out[1, count + k] = abs(stop - start) / 2 * _GAUSS[order, 1, k]
    return count + order
