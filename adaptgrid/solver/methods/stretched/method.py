"""Spectral elements that reach far enough for an algebraic tail, solved by fast diagonalisation.

The elements widen geometrically, so a thousand times the reach costs a few more of them. From run
to run the degree, the reach, the steps and the rule for rough data all change.
"""

import math
from dataclasses import replace
from functools import reduce

import numpy as np

from adaptgrid.core.sampling import kronecker, scattered
from adaptgrid.core.types import FloatArray
from adaptgrid.grids.fourier.splines import on_axes
from adaptgrid.grids.region import Region
from adaptgrid.grids.stretched.mesh import StretchedMesh, gauss_rule
from adaptgrid.grids.tensor.lagrange import TensorInterpolant
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.kernels.laws import Law
from adaptgrid.problem.exteriors import WholeSpace
from adaptgrid.problem.inputs import Convolution, Gradient
from adaptgrid.problem.terms import Diffusion, Jumps
from adaptgrid.solver.error_estimate import History
from adaptgrid.solver.method import Method, Unresolved
from adaptgrid.solver.methods.stretched.adaptation import NodalData, StretchedAdaptation
from adaptgrid.solver.methods.stretched.influence import Influence
from adaptgrid.solver.methods.stretched.resolution import Resolver, straight_jumps
from adaptgrid.solver.methods.stretched.steps import ExponentialSteps
from adaptgrid.solver.methods.stretched.surroundings import Surroundings
from adaptgrid.solver.plan import Plan
from adaptgrid.solver.request import Request
from adaptgrid.solver.state import Run

# The first accuracy as a share of `tol`, and the least and the most factor from run to run.
_FIRST_SHARE, _REDUCTIONS = 1.0, (6.0, 100.0)

# The degree at no digits of accuracy, what each digit adds, and the most.
_BASE_DEGREE, _DEGREES_PER_DIGIT, _MAX_DEGREE = 3, 1.0, 20

# By dimension, the most nodes. The first run leaves the second twice as many.
_MAX_NODES = {2: 2**20, 3: 2**22}

# The most nodes times steps, which take a few minutes.
_MAX_WORK = 1e8

# Data are rough if they take more than this share of those nodes.
_SMOOTH_SHARE = {2: 1 / 8, 3: 1 / 2}

# By dimension, the least and the most points across the domain at which rough data are integrated.
# The error from a curved jump falls with their number to the power (d + 1) / 2.
_RULE_POINTS = {2: (256, 2500), 3: (64, 200)}

# Outside the domain those points thin out with this power of the distance, for so many widths.
_THINNING, _RULE_WIDTHS = 2.0, 30

# The share of the accuracy that is spent on cutting off the whole space.
_TRUNCATION_SHARE = 0.2

# A window for waves widens by this factor from run to run.
_WINDOW_WIDENING = 1.6

# A diffusion may be this many times larger on the mesh than in the domain.
_DIFFUSION_RATIO = 30

# A symbol is even along an axis if it is so to this share, at so many wave vectors.
_EVEN_SHARE, _WAVES = 1e-10, 16


class StretchedMethod(Method):
    """Periodic images of an algebraic tail would never become negligible, so there are none."""

    name = "stretched spectral elements"

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        scales, self._influence = self.scales, Influence(self.model, request.norm)
        self._surroundings = Surroundings(self.model, scales.data, scales.size, self._influence)
        self._breaks: list[FloatArray] | None = None
        self._truncation = 0.0

    @staticmethod
    def limitation(request: Request) -> str | None:
        model = request.model
        if model.jump_rate < np.inf or not isinstance(model.exterior, WholeSpace):
            return "is for a kernel that is not integrable, on the whole space"
        if request.scheme is not None:
            return "takes no `scheme`"
        if not all(term.constant for term in model.terms if isinstance(term, Jumps)):
            return "takes no `jump_size`"
        if not all(isinstance(entry, Gradient | Convolution) for entry in model.inputs):
            return "takes no Integral or JumpIntegral"
        parts = [measure_of(kernel).finite_parts for kernel in model.kernels]
        parts += [measure.parts for measure in model.convolution_measures]
        if not all(_is_even(law) for own in parts for _, law in own):
            return "takes only kernels that are symmetric along each axis"
        return None

    def first_accuracy(self) -> float:
        return max(_FIRST_SHARE * self.request.tol, _REDUCTIONS[1] * self.finest_accuracy)

    def next_accuracy(self, history: History) -> float | None:
        if super().next_accuracy(history) is None:
            return None
        excess = history.estimates[-1].error / history.estimates[-1].tol if history.estimates else 1
        return history.runs[-1].accuracy / float(np.clip(excess, *_REDUCTIONS))

    def plan(self, accuracy: float, index: int) -> Plan:
        model, scales, stops = self.model, self.scales, self.request.save_times
        relative = min(accuracy / scales.size, 0.1)
        first = _BASE_DEGREE - _DEGREES_PER_DIGIT * math.log10(
            min(self.first_accuracy() / scales.size, 0.1)
        )
        most = _MAX_NODES[model.dim] // (1 if index else 2)
        resolver = Resolver(self._influence, min(round(first) + index, _MAX_DEGREE), accuracy, most)
        mesh, adaptation = self._start(resolver, relative, index)
        self._check_diffusion(mesh)
        region = replace(Region.bare(model.box), features=model.features)
        events = scales.events(region, accuracy)
        controller = ExponentialSteps(
            np.union1d(stops, events.times),
            self._influence,
            accuracy,
            relative,
            model.t_end if model.homogeneous else scales.forcing_time * relative**0.2,
            events.longest_step,
        )
        return Plan(mesh, region, adaptation.nodal.system, controller, adaptation, _MAX_WORK)

    def distance(self, one: Run, other: Run) -> float:
        distances = []
        for t in one.kept:
            first, second = one.kept[t].function, other.kept[t].function
            if not (isinstance(first, TensorInterpolant) and isinstance(second, TensorInterpolant)):
                return super().distance(one, other)
            rules = [
                gauss_rule(e, s.shape[1])
                for e, s in zip(second.edges, second.stencils, strict=True)
            ]
            axes, weights = zip(*rules, strict=True)
            errors = np.abs(on_axes(first, axes) - on_axes(second, axes)).max(axis=1)
            mean = np.average(errors, weights=reduce(np.multiply.outer, weights).ravel())
            distances.append(errors.max() if self.request.norm == "max" else mean)
        return float(max(distances))

    def remaining_error(self, history: History) -> float:
        error = super().remaining_error(history)
        if self._surroundings.wavenumber and self.scales.nonlinear:
            # The window's error then falls only as the chance of getting there does.
            near, far = self._influence.chance(
                np.array([1, _WINDOW_WIDENING]) * 100 * self._influence.widths.max()
            )
            error *= max(1.0, far / max(near - far, 0.05 * far))
        return error

    def shared_error(self, run: Run) -> tuple[float, str]:
        error, cause = super().shared_error(run)
        if self._truncation > error:
            cause = (
                "data beyond the reach of any mesh still count, since the kernel's tail is so heavy"
            )
        return error + self._truncation, cause

    def _start(
        self, resolver: Resolver, relative: float, index: int
    ) -> tuple[StretchedMesh, StretchedAdaptation]:
        """Return a mesh that resolves the data, or else what jumps soon make of them."""
        model, scales, widths = self.model, self.scales, self._influence.widths
        window = self._surroundings.window(_WINDOW_WIDENING**index)
        reach, truncation = self._surroundings.reach(
            _TRUNCATION_SHARE * resolver.error / scales.growth
        )
        self._truncation = truncation
        reach = max(
            reach, widths.max() + self._influence.carried, 2 * window.end if window else 0.0
        )
        if self._breaks is None:
            quick = replace(
                resolver, most_nodes=int(_SMOOTH_SHARE[model.dim] * resolver.most_nodes)
            )
            mesh = resolver.first_mesh(model.box, reach, [np.empty(0)] * model.dim)
            adaptation = StretchedAdaptation(model, quick, NodalData(model, None, window), 0.0)
            mesh = adaptation.resolved(mesh, scales.data)
            if not mesh.exhausted and not _has_slivers(mesh):
                return mesh, replace(adaptation, resolver=resolver)
            self._breaks = straight_jumps(scales.data, model.box)
        count = np.clip(relative ** (-2 / (model.dim + 1)), *_RULE_POINTS[model.dim]) * (
            1 + index / 7
        )
        panels = [
            np.union1d(own, _panels(ends, count / (resolver.degree // 2 + 2)))
            for ends, own in zip(model.box, self._breaks, strict=True)
        ]
        smooth_from = float(self.request.save_times[0])
        if not model.homogeneous:
            smooth_from = min(smooth_from, scales.forcing_time) * relative**0.25
        adaptation = StretchedAdaptation(
            model, resolver, NodalData(model, panels, window), smooth_from
        )
        return adaptation.resolved(
            resolver.first_mesh(model.box, reach, self._breaks), model.initial
        ), adaptation

    def _check_diffusion(self, mesh: StretchedMesh) -> None:
        """Refuse a diffusion whose largest value, which steps take exactly, is far too large."""
        for term in self.model.terms:
            if isinstance(term, Diffusion) and not term.constant:
                far, near = (
                    np.abs(term(0.0, x)).max()
                    for x in (mesh.points, scattered(self.model.box, 1024))
                )
                if far > _DIFFUSION_RATIO * near:
                    raise Unresolved(
                        "takes no `diffusion` that grows far beyond its size in the domain"
                    )


def _has_slivers(mesh: StretchedMesh) -> bool:
    """Return whether refinement has closed in on a jump."""
    return any(np.diff(axis.edges).min() < np.ptp(axis.ends) / 500 for axis in mesh.axes)


def _panels(ends: FloatArray, count: float) -> FloatArray:
    """Return edges that divide the domain into `count` panels, and widen beyond it."""
    width = np.ptp(ends)
    shares = np.arange(0.0, 1 - 1 / _RULE_WIDTHS, _THINNING / count)
    distances = width / _THINNING * shares / (1 - shares)
    return np.concatenate(
        [
            ends[0] - distances,
            np.linspace(ends[0], ends[1], math.ceil(count) + 1),
            ends[1] + distances,
        ]
    )


def _is_even(law: Law) -> bool:
    """Return whether a law is symmetric along each axis."""
    spread = [
        np.sqrt(np.abs(w) @ np.minimum(x**2, np.quantile(x**2, 0.9)))
        for x, w in map(law.marginal, range(law.dim))
    ]
    k = kronecker(_WAVES, law.dim) * np.geomspace(0.1, 10, _WAVES)[:, None] / spread
    symbol, mirrors = law.symbol(k), 1 - 2 * np.eye(law.dim)
    return all(np.abs(law.symbol(k * mirror) - symbol).max() <= _EVEN_SHARE for mirror in mirrors)
