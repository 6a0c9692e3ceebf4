"""Shapes in the plane, and exact solutions that start from them under Gaussian jumps."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats
from scipy.integrate import solve_ivp

import adaptgrid as ag
from tests.references import jump_counts

UNIT = [(0.0, 1.0), (0.0, 1.0)]

#: How near a curve the largest error is taken: the nearest that `tol` promises, and further.
OFFSETS = np.array([1.01e-7, 1e-5, 1e-3])


@dataclass(frozen=True)
class Disc:
    centre: tuple = (0.5, 0.5)
    radius: float = 0.3

    def __call__(self, x):
        return self.distance_from_centre(x) < self.radius

    def distance_from_centre(self, x):
        return np.hypot(x[:, 0] - self.centre[0], x[:, 1] - self.centre[1])

    def blurred(self, x, sigma):
        squares = (self.distance_from_centre(x) / sigma) ** 2
        return special.chndtr((self.radius / sigma) ** 2, 2, squares)

    def distance(self, x):
        return np.abs(self.distance_from_centre(x) - self.radius)

    def outline(self, shares):
        angles = 2 * np.pi * shares
        return self.centre + self.radius * np.column_stack([np.cos(angles), np.sin(angles)])


class Polygon:
    """Its corners run anticlockwise."""

    def __init__(self, corners):
        self.corners = np.array(corners, dtype=float)
        self.sides = np.roll(self.corners, -1, axis=0) - self.corners

    def __call__(self, x):
        inside = np.zeros(len(x), bool)
        for (a, b), (da, db) in zip(self.corners, self.sides, strict=True):
            if db:
                crosses = (x[:, 1] < b) != (x[:, 1] < b + db)
                inside ^= crosses & (x[:, 0] < a + da / db * (x[:, 1] - b))
        return inside

    def blurred(self, x, sigma):
        """The Gaussian's mass in the triangles from x to each side, by Owen's T function."""
        height, start, stop = self._frames(x)
        level = np.abs(height) + 1e-150

        def wedge(end):
            return np.arctan(end / level) / (2 * np.pi) - special.owens_t(
                level / sigma, end / level
            )

        return (np.sign(height) * (wedge(stop) - wedge(start))).sum(axis=1)

    def distance(self, x):
        height, start, stop = self._frames(x)
        return np.hypot(height, np.clip(0.0, start, stop)).min(axis=1)

    def outline(self, shares):
        """Points of the sides, and then the corners."""
        side, along = np.divmod(shares * len(self.sides), 1)
        side = side.astype(int)
        return np.vstack([self.corners[side] + along[:, None] * self.sides[side], self.corners])

    def _frames(self, x):
        lengths = np.linalg.norm(self.sides, axis=1)
        (c, s), (a, b) = (self.sides.T / lengths), (self.corners - x[:, None]).transpose(2, 0, 1)
        return a * s - b * c, a * c + b * s, a * c + b * s + lengths


@dataclass(frozen=True)
class HalfPlane:
    angle: float = 0.6
    level: float = 0.7

    def __call__(self, x):
        return self._height(x) < 0

    def blurred(self, x, sigma):
        return special.ndtr(-self._height(x) / sigma)

    def distance(self, x):
        return np.abs(self._height(x))

    def outline(self, shares):
        c, s = np.cos(self.angle), np.sin(self.angle)
        return self.level * np.array([c, s]) + np.outer(3 * shares - 1.5, [-s, c])

    def _height(self, x):
        return x @ [np.cos(self.angle), np.sin(self.angle)] - self.level


def star(points=5, outer=0.4, inner=0.15, turn=np.pi / 2, centre=(0.5, 0.5)):
    angles = turn + np.pi * np.arange(2 * points) / points
    radii = np.resize([outer, inner], 2 * points)[:, None]
    return Polygon(centre + radii * np.column_stack([np.cos(angles), np.sin(angles)]))


def spreading(shapes, heights=None, sigma=0.1, rate=2.0, t_end=0.5, domain=UNIT):
    """The problem that starts from a sum of the shapes' indicators."""
    terms = list(zip(heights or [1.0] * len(shapes), shapes, strict=True))

    def initial(x):
        return sum(height * shape(x) for height, shape in terms)

    def exact(t, x):
        total = np.exp(-rate * t) * initial(x)
        for m, chance in zip(*jump_counts(rate * t), strict=True) if t else ():
            if chance > 1e-13:
                total += chance * sum(h * shape.blurred(x, sigma * m**0.5) for h, shape in terms)
        return total

    return ag.Problem(ag.kernels.gaussian(sigma, rate, dim=2), initial, domain, t_end, exact=exact)


def check_points(shapes, domain=UNIT, count=150, seed=0):
    """Random points of the domain, most of them beside the curves and around the corners."""
    random, (low, high) = np.random.default_rng(seed), np.transpose(domain)
    width = (high - low).max()
    points = [low + (high - low) * random.random((3 * count, 2))]
    for shape in shapes:
        on = shape.outline(random.random(count))
        on = np.vstack([on, np.repeat(on[count:], 8, axis=0)])
        for offset in width * OFFSETS:
            angles = 2 * np.pi * random.random(len(on))
            points.append(on + 2 * offset * np.column_stack([np.cos(angles), np.sin(angles)]))
    x = np.vstack(points)
    clear = np.all([shape.distance(x) > width * OFFSETS[0] for shape in shapes], axis=0)
    return x[clear & ((x >= low) & (x <= high)).all(axis=1)]


def largest_error(solution, exact, x):
    return max(np.abs(solution(x, t) - exact(t, x)).max() for t in solution.times)


def lens_area(distance, one, other):
    """The area that two discs of the radii `one` and `other` share."""
    d = np.clip(distance, abs(one - other) + 1e-15, one + other)
    halves = [
        np.arccos(np.clip((d**2 + a**2 - b**2) / (2 * d * a), -1, 1))
        for a, b in ((one, other), (other, one))
    ]
    return sum(r**2 * (h - np.sin(2 * h) / 2) for r, h in zip((one, other), halves, strict=True))


def spreading_by_flat_jumps(disc, horizon, rate=2.0, t_end=0.5):
    """From a disc, with a kernel that is constant on a disc. Two jumps or more go by Hankel."""
    z, w = special.roots_legendre(16)
    k = (10 * np.arange(400)[:, None] + 5 * (1 + z)).ravel()
    weights = np.tile(5 * w, 400) * disc.radius * special.j1(k * disc.radius)
    transform = 2 * special.j1(k * horizon) / (k * horizon)

    def exact(t, x):
        r, jumps = disc.distance_from_centre(x), rate * t
        one = jumps * lens_area(r, disc.radius, horizon) / (np.pi * horizon**2)
        more = special.j0(np.outer(r, k)) @ (
            weights * (np.expm1(jumps * transform) - jumps * transform)
        )
        return np.exp(-jumps) * (disc(x) + one + more)

    kernel = ag.Kernel.radial(lambda r: rate / (np.pi * horizon**2) + 0 * r, horizon, dim=2)
    return ag.Problem(kernel, disc, UNIT, t_end, exact=exact)


class ProductNystrom:
    """A reference for data whose edges run along the axes: Gauss panels that end at them.

    Attributes:
        inside: Which of `points` lie in the unit square.
    """

    def __init__(self, edges, margin=0.0, periodic=False):
        ends = np.union1d(np.linspace(0, 1, 6), edges)
        beyond = np.arange(0.2, margin + 0.1, 0.2)
        ends = np.concatenate([-beyond[::-1], ends, 1 + beyond])
        (z, w), halves = special.roots_legendre(10), np.diff(ends)[:, None] / 2
        self._x, self._weights = (ends[:-1, None] + halves * (1 + z)).ravel(), (halves * w).ravel()
        self._images = np.arange(-2, 3) if periodic else np.zeros(1)
        self.points = np.stack(np.meshgrid(self._x, self._x, indexing="ij"), axis=2).reshape(-1, 2)
        self.inside = (np.abs(self.points - 0.5) < 0.5).all(axis=1)

    def mean_over_jumps(self, sigma, mean=(0.0, 0.0)):
        """Return the map v ↦ E v(x + e) for Gaussian e, with v = 0 off the panels."""
        offsets = (self._x - self._x[:, None])[:, :, None] + self._images
        first, second = (stats.norm.pdf(offsets, m, sigma).sum(2) * self._weights for m in mean)
        return lambda v: (first @ v.reshape(len(first), -1) @ second.T).ravel()

    def error(self, solution, slope, start):
        """Return the largest distance in the square from the solution of u' = slope(t, u)."""
        shape, times = start.shape, solution.times
        run = solve_ivp(
            lambda t, u: slope(t, u.reshape(shape)).ravel(),
            (0, times[-1]),
            start.ravel().astype(float),
            "DOP853",
            times,
            rtol=1e-10,
            atol=1e-11,
        )
        x, truths = self.points[self.inside], run.y.T.reshape(-1, *shape)[:, self.inside]
        return max(np.abs(solution(x, t) - u).max() for t, u in zip(times, truths, strict=True))
