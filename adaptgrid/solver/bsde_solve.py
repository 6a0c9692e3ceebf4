"""A BSDE on a grid, through the `Problem` behind it, or by sampling where no grid converges."""

import os
import re
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from adaptgrid.grids.mesh import GivenGrid, Snapshot
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.clock import TimeIsUp, running_clock
from adaptgrid.numerics.errors import (
    ConvergenceError,
    InputError,
    held_warnings,
    warn_at_caller,
    warn_inaccurate,
)
from adaptgrid.numerics.files import PathLike, check_writable
from adaptgrid.numerics.progress import progress_bar
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.bsde import BSDEModel, z_of
from adaptgrid.solver.bsde_domains import Domains
from adaptgrid.solver.bsde_result import FEW_DIMENSIONS, BSDEResult
from adaptgrid.solver.checkpoint_facts import describe
from adaptgrid.solver.solution import Solution
from adaptgrid.solver.table import Refusal, multilevel
from adaptgrid.stepping.method import SAFETY
from adaptgrid.stepping.scheme import Scheme
from adaptgrid.storage.bsde_files import StartValues, read_sampling, write_sampling
from adaptgrid.storage.checkpoints import ADVICE
from adaptgrid.storage.runs import COUNTS

# Beyond this dimension a grid is tried only if sampling cannot take the BSDE.
_GRID_DIM = 20

# The reference for a user's settings gets this share of `tol`, which leaves most of it to them.
_REFERENCE_SHARE = 1 / 4

# The gradients of two runs are compared at so many points, lest they agree at x0 by chance.
_GRADIENT_POINTS = 16

# Those lie within this share of the way from x0 to the faces of the narrow domain.
_GRADIENT_SHARE = 1 / 8

# A later solve is of other functions if its Y₀ is off by so many times the two estimates.
_MISMATCH = 30

# Two processors give first rounds that differ by less than this share.
_SAME_SAMPLES = 1e-9

# The words of a `Problem`, and those of the BSDE for the same thing.
_WORDS = {
    "`initial`": "`terminal`",
    "initial value": "terminal value",
    "forcing": "driver",
    "`diffusion`": "`volatility`",
    "another diffusion": "another volatility",
    "`t_end`": "`maturity`",
    "`inputs` is": "the driver's use of z and Γ is",
    "`domain` is": "the box that X reaches is",
    "Gradient": "z",
    ", which can be outside `domain`": "",
    "end earlier": "shorten `maturity`",
}


class Attempt(NamedTuple):
    """A result, whether it meets `tol`, and the warnings that go with it."""

    result: BSDEResult
    met: bool
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class BSDESolve:
    """The checked arguments of `solve`.

    Attributes:
        run: Solves a `Problem` with such arguments, and returns its last two runs too.
    """

    run: Callable[..., tuple[Solution, list[Snapshot]]]
    model: BSDEModel
    tol: float | None
    grid: GivenGrid | None
    scheme: Scheme | None
    method: str | None
    seed: int
    progress: bool
    executor: Executor | None
    checkpoint: PathLike | None
    seconds: float
    began: float = field(default_factory=time.perf_counter)

    def result(self) -> BSDEResult:
        with self._in_own_words():
            attempt = self.best_attempt()
        for message in attempt.warnings:
            warn_inaccurate(self._translated(message))
        return attempt.result

    def best_attempt(self) -> Attempt:
        """Return the first that meets `tol`: of a cheap grid, of sampling, of a costly grid."""
        model, limit = self.model, multilevel.limitation(self.model)
        limit = "takes no `grid` or `scheme`" if self._given else limit
        if self.method == "sampling":
            if limit:
                raise InputError(f'the method "sampling" {limit}. Leave out `method`.')
            return self._sampled("")
        if model.dim > _GRID_DIM and not (self.method or self._given):
            if limit:
                raise InputError(
                    f'no method solves this BSDE: "sampling" {limit}, and no grid is chosen in '
                    f"over {_GRID_DIM} dimensions."
                )
            return self._sampled(f"no grid is tried in over {_GRID_DIM} dimensions")
        if limit or self.method or model.dim <= FEW_DIMENSIONS:
            return self._on_grid(self.checkpoint)
        if self._domains.kinked:
            return self._sampled('"sparse grid" is slower if `terminal` has a kink across the axes')
        attempts = []
        for attempt in self._attempts():
            attempts.append(attempt)
            if attempt.met or self._seconds_left <= 0:
                break
        return min(attempts, key=lambda attempt: attempt.result.error_estimate)

    def _attempts(self) -> Iterator[Attempt]:
        with suppress(Refusal, ConvergenceError):
            if self._stored is None:
                yield self._on_grid(self.checkpoint, fallback=True)
        yield self._sampled('"sparse grid" does not converge within its budget', handed_over=True)
        with suppress(Refusal, ConvergenceError):
            yield self._on_grid(None)

    def _on_grid(self, checkpoint: PathLike | None, fallback: bool = False) -> Attempt:
        model, both = self.model, self.grid is not None and self.scheme is not None
        domain = self._domains.wide if self._given else self._domains.narrow
        with held_warnings() as warnings:
            solution, latest = self._solved(
                domain,
                None if both else self.tol,
                norm=None if self._given else "max",
                checkpoint=checkpoint,
                seconds=max(self._seconds_left, 1e-9),
                method="sparse grid" if fallback else self.method,
                fallback=fallback,
            )
        y = np.reshape(solution(model.x0[None]), model.shape)
        gradient = solution.gradient(model.x0[None]).reshape(1, -1, model.dim)
        z = z_of(model.volatility(0.0, model.x0[None]), gradient).reshape(model.z_shape)
        errors: list[float] = []
        if not self._given:
            errors = [solution.error_estimate or 0.0, self._z_error(solution, latest)]
        elif self.tol:
            warnings = [message for message in warnings if "estimated error" not in message]
            errors = self._against_reference(y, z, self.tol, warnings)
        counts = {name: getattr(solution.stats, name) for name in COUNTS}
        settings = self._settings | {
            name: text for name, text in solution.settings.items() if name in ("method", "passed")
        }
        start = self._start(y, z, errors, counts, settings)
        later = replace(self, executor=None, checkpoint=None, progress=False)
        result = BSDEResult(
            start,
            model,
            partial(later.everywhere, domain, start),
            at_start=solution if self._given else None,
        )
        return Attempt(result, not warnings, warnings)

    def _against_reference(
        self, y: FloatArray, z: FloatArray, tol: float, warnings: list[str]
    ) -> list[float]:
        """Return the errors of the user's settings, and add a warning if they miss `tol`."""
        automatic = replace(self, grid=None, scheme=None, method=None, checkpoint=None)
        reference = replace(automatic, tol=_REFERENCE_SHARE * tol).best_attempt().result
        error = float(np.abs(y - reference.y0).max() + reference.error_estimate)
        if error > tol:
            warnings.append(_missed(error, tol, "the given `grid` or `scheme` is too coarse"))
        return [error, float(np.abs(z - reference.z0).max() + reference.z0_error_estimate)]

    def _z_error(self, solution: Solution, latest: list[Snapshot]) -> float:
        """Return the gap in Z near x0 to the last runs, and what an error that they share adds."""
        model, box = self.model, self._domains.narrow
        near = model.x0[:, None] + _GRADIENT_SHARE * (box - model.x0[:, None])
        x = np.vstack([model.x0, scattered(near, _GRADIENT_POINTS)])
        sigma = model.volatility(0.0, x)
        gradient = solution.gradient(x).reshape(len(x), -1, model.dim)
        gaps = [0.0]
        for snapshot in latest:
            other = np.stack([snapshot.function.derivative(x, k) for k in range(model.dim)], axis=2)
            gaps.append(np.abs(z_of(sigma, gradient - other)).max())
        # An error e that varies over the spread σ√T of X has the slope e / (σ√T).
        shared = (solution.error_estimate or 0.0) / np.sqrt(model.maturity) if sigma.any() else 0.0
        return float(SAFETY * max(gaps) + shared)

    def everywhere(self, domain: FloatArray, start: StartValues) -> Solution:
        """Return u at all times, wherever paths plausibly go. `domain` was that of `start`."""
        model, both = self.model, self.grid is not None and self.scheme is not None
        tol = None if both or model.dim > FEW_DIMENSIONS else self.tol
        with self._in_own_words(), held_warnings() as warnings:
            wide = domain if self._given else self._domains.wide
            solution = self._solved(wide, tol, method=self.method, dense_output=True)[0]
        for message in () if self._given else warnings:
            warn_inaccurate(f"away from the start, {self._translated(message)}")
        if solution.error_estimate is not None and len(start.errors):
            gap = np.abs(solution(model.x0[None]).ravel() - start.y.ravel()).max()
            if gap > _MISMATCH * model.dim**2 * (solution.error_estimate + start.errors[0]):
                warn_inaccurate(
                    f"`y` at the start differs from `y0` by {gap:.2g}. If the BSDE's functions "
                    "have changed since the solve, as in a loop over a parameter, solve again."
                )
        return solution

    def _solved(
        self, domain: FloatArray, tol: float | None, **further: Any
    ) -> tuple[Solution, list[Snapshot]]:
        return self.run(
            self.model.problem(domain),
            tol=tol,
            grid=self.grid,
            scheme=self.scheme,
            seed=self.seed,
            progress=self.progress,
            executor=self.executor,
            **further,
        )

    def _sampled(self, passed: str, handed_over: bool = False) -> Attempt:
        """Return the result of sampling. If a grid has `handed_over`, the checkpoint is its."""
        model, last, reason = self.model, None, f"`time_limit` = {self.seconds:g} s ran out"
        sampler = multilevel.MultilevelPicard(model, self.tol, self.seed, self.executor)
        try:
            with (
                progress_bar("sampling") if self.progress else nullcontext() as bar,
                running_clock(self._seconds_left, bar.refresh if bar else None),
            ):
                first = sampler.first_terms()
                for last in sampler.rounds(self._resumed(first, handed_over)):
                    self._store(first, last.terms)
                    if bar:
                        bar(0.0, f"error {last.errors[:, 0].max():.1e}")
            reason = last.reason if last else reason
        except TimeIsUp:
            pass
        if last is None:
            raise ConvergenceError(f"{reason} before the first samples. Raise it.")
        errors = [last.errors[:, 0].max(), last.errors[:, 1:].max()]
        samples = sum(term.count for term in last.terms.values())
        steps = 2 ** max(index.resolution for index in last.terms)
        settings = self._settings | {"method": "sampling", "seed": str(self.seed)}
        settings["levels"] = str(1 + max(index.level for index in last.terms))
        start = self._start(
            last.values[:, 0].reshape(model.shape),
            last.values[:, 1:].reshape(model.z_shape),
            errors,
            dict(zip(COUNTS, (samples, samples, steps, 0), strict=True)),
            settings | ({"passed": passed} if passed else {}),
        )
        warnings = [_missed(errors[0], last.tol, reason)] if errors[0] > last.tol else []
        return Attempt(BSDEResult(start, model), not warnings, warnings)

    @cached_property
    def _stored(self) -> tuple[dict[str, str], FloatArray, FloatArray] | None:
        """The contents of the checkpoint, if it is one of sampling."""
        return read_sampling(self.checkpoint) if self.checkpoint and self._has_file else None

    @property
    def _has_file(self) -> bool:
        assert self.checkpoint is not None
        check_writable(self.checkpoint)
        return os.path.exists(self.checkpoint) and os.path.getsize(self.checkpoint) > 0

    def _resumed(self, first: multilevel.Terms, handed_over: bool) -> multilevel.Terms:
        """Return the terms in the checkpoint, or the `first` if there are none yet."""
        if self._stored is None:
            if self.checkpoint is not None and self._has_file and not handed_over:
                raise InputError(f"{self.checkpoint} is not a checkpoint of sampling. {ADVICE}")
            return first
        (facts, there, terms), here = self._stored, multilevel.to_table(first)
        slack = _SAME_SAMPLES * np.abs(here[:, 3:]).max()
        different = [f"`{name}`" for name, fact in self._facts.items() if facts.get(name) != fact]
        if there.shape != here.shape or not np.allclose(there, here, _SAME_SAMPLES, slack):
            different.append("set of functions")
        if different:
            raise InputError(
                f"{self.checkpoint} is the checkpoint of another BSDE: it has another "
                f"{different[0]}. {ADVICE}"
            )
        return multilevel.from_table(terms, self.model.components)

    def _store(self, first: multilevel.Terms, terms: multilevel.Terms) -> None:
        if self.checkpoint is not None:
            try:
                write_sampling(
                    self.checkpoint, self._facts, *map(multilevel.to_table, (first, terms))
                )
            except (OSError, InputError) as error:
                warn_at_caller(f"the checkpoint {self.checkpoint} is out of date: {error}")

    @property
    def _facts(self) -> dict[str, str]:
        values = {"x0": self.model.x0, "maturity": self.model.maturity, "tol": self.tol}
        return {name: describe(value) for name, value in values.items()} | {"seed": str(self.seed)}

    @property
    def _settings(self) -> dict[str, str]:
        return {
            "kernel": repr(self.model.kernel),
            "tol": "default" if self.tol is None else repr(self.tol),
            "grid": "automatic" if self.grid is None else repr(self.grid),
            "scheme": "automatic" if self.scheme is None else f"{self.scheme!r:.400}",
        }

    def _start(
        self,
        y: FloatArray,
        z: FloatArray,
        errors: list[float],
        counts: dict[str, int],
        settings: dict[str, str],
    ) -> StartValues:
        seconds = time.perf_counter() - self.began
        return StartValues(self.model.x0, y, z, np.array(errors, float), counts, seconds, settings)

    @property
    def _given(self) -> bool:
        return self.grid is not None or self.scheme is not None

    @property
    def _seconds_left(self) -> float:
        return self.seconds - (time.perf_counter() - self.began)

    @cached_property
    def _domains(self) -> Domains:
        return Domains(self.model)

    @contextmanager
    def _in_own_words(self) -> Iterator[None]:
        try:
            yield
        except (InputError, ConvergenceError) as error:
            error.args = (self._translated(str(error)),)
            if isinstance(error, ConvergenceError) and error.time is not None:
                error.time = self.model.maturity - error.time
            raise

    def _translated(self, message: str) -> str:
        """Return a message about the `Problem` as one about the BSDE."""
        for word, own in _WORDS.items():
            message = re.sub(rf"(?<![/_-]){re.escape(word)}(?![\w.]\w)", own, message)
        message = re.sub(r"(?<=`time_limit` = )\S+", f"{self.seconds:g}", message)
        return re.sub(
            r"\bt = (\d+\.?\d*(?:e[-+]\d+)?)(?<!\.)",
            lambda found: f"s = {max(self.model.maturity - float(found[1]), 0.0):.6g}",
            message,
        )


def _missed(error: float, tol: float, reason: str) -> str:
    return f"the estimated error, {error:.2g}, is above tol = {tol:g}: {reason}."
