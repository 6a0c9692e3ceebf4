"""One problem of the campaign: drawn from its family and seed, solved, and judged."""

import importlib
import signal
import time
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import adaptgrid as ag
from experiments.campaign.case import Case, restated

#: A solve is stopped, and counts as slow, after so many CPU seconds.
SLOW = 20.0


class Outcome(NamedTuple):
    """What became of a problem.

    Attributes:
        verdict: "right", "silent miss", "warning", "our error", "foreign exception" or "slow".
        ratio: The true error over `tol`, or NaN if there is no result.
    """

    family: str
    seed: int
    verdict: str
    ratio: float
    tol: float
    seconds: float
    method: str
    about: str

    def __str__(self) -> str:
        return (
            f"{self.family} {self.seed}: {self.verdict}, error {self.ratio:.2g} of tol "
            f"{self.tol:.1g}, {self.seconds:.1f} s, {self.method} ({self.about})"
        )


class _TooSlow(BaseException):
    """No handler within the library may take this for a failure of its own."""


def draw(family: str, seed: int) -> Case:
    random = np.random.default_rng([seed, zlib.crc32(family.encode())])
    module = importlib.import_module(f"experiments.campaign.families.{family}")
    return restated(module.draw(random), random)


def attempt(family: str, seed: int, limit: float = SLOW) -> Outcome:
    """Return the outcome of a problem that may take `limit` CPU seconds."""
    return judge(draw(family, seed), limit)._replace(family=family, seed=seed)


def judge(case: Case, limit: float = SLOW) -> Outcome:
    start, solution, about = time.process_time(), None, case.about
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ag.AccuracyWarning)
        try:
            with _cpu_limit(limit):
                solution = _solve(case)
        except _TooSlow:
            verdict = "slow"
        except Exception as error:
            ours = isinstance(error, ag.InputError | ag.ConvergenceError)
            verdict, about = "our error" if ours else "foreign exception", f"{about}: {error!r}"
    seconds = time.process_time() - start
    if solution is None:
        return Outcome("", 0, verdict, np.nan, case.tol, seconds, "no result", about)
    ratio = case.error(solution) / case.tol
    verdict = "right" if ratio <= 1 else "silent miss"
    for warning in caught:
        if issubclass(warning.category, ag.AccuracyWarning):
            verdict, about = "warning", f"{about}: {warning.message}"
    return Outcome("", 0, verdict, ratio, case.tol, seconds, solution.settings["method"], about)


def _solve(case: Case) -> ag.Solution:
    try:
        return case.solve()
    except ag.InputError as error:
        if case.method is None or "Leave out `method`" not in str(error):
            raise
        return replace(case, method=None).solve()


@contextmanager
def _cpu_limit(seconds: float) -> Iterator[None]:
    """Raise `_TooSlow` after that much CPU time, so that no verdict depends on the load."""

    def stop(*_: object) -> None:
        raise _TooSlow

    previous = signal.signal(signal.SIGPROF, stop)
    # It repeats, since an exception within a finaliser or a callback from C is ignored.
    signal.setitimer(signal.ITIMER_PROF, seconds if seconds < np.inf else 0, 1.0)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)
