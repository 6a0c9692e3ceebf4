"""A sweep and solves in three dimensions, on one and on two single-threaded workers of Dask."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import distributed
import psutil  # type: ignore[import-untyped]

import adaptgrid as ag
from experiments.benchmarks.timing import best_times, print_table
from experiments.cases import problems

ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("NUMBA", "OPENBLAS", "OMP", "MKL")}
#: The thresholds of the solves with a quadrature rule, from small to large.
THRESHOLDS = (1e-1, 1e-2, 2e-3, 2e-4)
#: By default Dask's workers hand every large array back to the system, and fault it in again.
KEEP_MEMORY = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}

METHOD = """\
## Clusters

A Dask `LocalCluster` on loopback, beside no executor and a pool of two threads. Every process is
held to one thread, and the scheduler and the solver share the cores with the workers. Times are in
seconds, without the start of the cluster. Dask's trimming of memory is off, as
[clusters.md](clusters.md#dask) advises.

- **Sweep:** `tune` on the paper's third example, with 24 settings.
- **Rule:** the bump in d = 3 on `Adaptive`, with `quadrature.Sparse(2)` and at most four jumps.
  This is the paper's form, in which every point is a sum of its own.
- **Radial:** the ball in d = 3 on `Uniform(49)`, under a radial kernel, which goes by FFT.
- **Gaussian:** the ball in d = 3 on `Adaptive`, under a kernel that goes axis by axis.
"""
TRAFFIC = """\
A round is one expectation after one jump, sent out in blocks and gathered. The journey is what one
worker adds to the time without an executor, per round. Bytes are all that crossed the loopback
interface with two workers, so they count both legs through the scheduler and the blocks' weights.
Steps include those that were repeated on a finer grid. Rounds of under 20 ms are sent only once for
each grid, so their journey and their bytes are understated.
"""

Task = Callable[[Executor | None], Any]


def sweep(executor: Executor | None, steps: Sequence[int] = (96, 192)) -> object:
    problem, tols = ag.examples.discontinuous(), [1e-2, 1e-3, 1e-4, 1e-5]
    return ag.tune(problem, tols, orders=[1, 2, 3], steps=steps, executor=executor)


def rule(executor: Executor | None, tol: float = THRESHOLDS[0]) -> ag.Solution:
    problem, grid = problems.bump(3, width=0.2, sigma=0.05), ag.Adaptive(tol, order=1)
    scheme = ag.Theta(1, jumps=4, quadrature=ag.quadrature.Sparse(2))
    return ag.solve(problem, grid=grid, scheme=scheme, executor=executor)


def radial(executor: Executor | None, points: int = 49, jumps: int | None = None) -> ag.Solution:
    cone = ag.Kernel.radial(lambda r: 0.1 - r, radius=0.1, dim=3)
    problem = replace(problems.ball(3), kernel=cone * (8 / cone.rate), exact=None)
    return ag.solve(
        problem, grid=ag.Uniform(points), scheme=ag.Theta(1, jumps=jumps), executor=executor
    )


def gaussian(executor: Executor | None, level: int = 6) -> ag.Solution:
    grid = ag.Adaptive(1e-5, order=1, max_level=level, norm="l1")
    return ag.solve(problems.ball(3), grid=grid, scheme=ag.Theta(4), executor=executor)


#: Small versions, which load the compiled loops.
WARM_UPS: list[Task] = [
    partial(sweep, steps=[2]),
    partial(rule, tol=THRESHOLDS[1]),
    partial(radial, points=9, jumps=2),
    partial(gaussian, level=5),
]
SOLVES: list[tuple[str, Task]] = [
    *(("Rule", partial(rule, tol=tol)) for tol in THRESHOLDS),
    ("Radial", radial),
    ("Gaussian", gaussian),
]


class Meter(ThreadPoolExecutor):
    """Runs a solve, and counts its rounds and the processor time in their blocks."""

    def __init__(self, solve: Task) -> None:
        super().__init__(2)  # As a thread pool it gets every round, however quick.
        self.seconds, self.rounds, self._gathered = 0.0, 0, True
        start = time.process_time()
        self.stats = solve(self).stats
        self.share = self.seconds / (time.process_time() - start)

    def submit(self, task: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        self.rounds, self._gathered = self.rounds + self._gathered, False
        start, meter = time.process_time(), self

        class Done(Future[Any]):
            def result(self, timeout: float | None = None) -> Any:
                meter._gathered = True
                return super().result(timeout)

        (future := Done()).set_result(task(*args, **kwargs))
        self.seconds += time.process_time() - start
        return future


@dataclass(frozen=True)
class Cost:
    """The least time of a task, and the bytes that one run of it sends."""

    seconds: float
    sent: float


def loopback_bytes() -> int:
    counters = psutil.net_io_counters(pernic=True)
    return sum(count.bytes_sent for name, count in counters.items() if name in ("lo", "lo0"))


def costs(tasks: Sequence[Task], executor: Executor | None) -> list[Cost]:
    def cost(task: Task) -> Cost:
        marks = [loopback_bytes()]

        def run() -> None:
            task(executor)
            marks.append(loopback_bytes())

        return Cost(best_times(run, repeats=1)[0], marks[1] - marks[0])

    for warm_up in WARM_UPS:
        warm_up(executor)
    return [cost(task) for task in tasks]


@contextmanager
def workers(count: int) -> Iterator[Executor]:
    untyped: Any = distributed
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set(KEEP_MEMORY),
        untyped.LocalCluster(n_workers=count, **options) as cluster,
        untyped.Client(cluster) as client,
    ):
        yield client.get_executor()


def conclusion(points: Sequence[int], serial: Sequence[Cost], two: Sequence[Cost]) -> str:
    """Say from which size on two workers beat no executor by more than the noise."""
    pays = [alone.seconds > 1.1 * shared.seconds for alone, shared in zip(serial, two, strict=True)]
    if not pays[-1]:
        return f"With a rule, two workers did not save a tenth at {points[-1]:,} points."
    first = next(index for index in range(len(pays)) if all(pays[index:]))
    below = f", and not yet at {points[first - 1]:,}" if first else ""
    return f"With a rule, two workers save a tenth or more from {points[first]:,} points on{below}."


def main() -> None:
    print(METHOD)
    names, solves = zip(*SOLVES, strict=True)
    tasks = [sweep, *solves]
    serial = costs(tasks, None)
    meters = [Meter(solve) for solve in solves]
    points = [meter.stats.points for meter in meters]
    with ThreadPoolExecutor(2) as pool:
        threads = costs(tasks, pool)
    with workers(1) as executor:
        one = costs(tasks, executor)
    with workers(2) as executor:
        two = costs(tasks, executor)

    labels = [["Sweep", ""], *([name, f"{n:,}"] for name, n in zip(names, points, strict=True))]
    header = ["Case", "Points", "No executor", "2 threads", "1 worker", "2 workers"]
    rows = []
    for label, *row in zip(labels, serial, threads, one, two, strict=True):
        alone, _, single, pair = times = [cost.seconds for cost in row]
        ratios = f"{single / pair:.2f}×", f"{alone / pair:.2f}×"
        rows.append([*label, *(f"{seconds:.2f}" for seconds in times), *ratios])
    print_table([*header, "1 worker over 2", "No executor over 2 workers"], rows)

    print(TRAFFIC)
    header = ["Case", "Points", "Rounds", "Time in blocks", "Work a round, ms", "Journey, ms"]
    rows = []
    for index, meter in enumerate(meters, 1):
        journey, sent = one[index].seconds - serial[index].seconds, two[index].sent / 1e6
        times_ms = (f"{1e3 * seconds / meter.rounds:z,.0f}" for seconds in (meter.seconds, journey))
        steps = meter.stats.steps + meter.stats.rejected
        sizes = f"{sent / meter.rounds:.2f}", f"{sent / steps:.1f}"
        rows.append([*labels[index], f"{meter.rounds}", f"{meter.share:.0%}", *times_ms, *sizes])
    print_table([*header, "MB a round", "MB a step"], rows)

    refined = slice(1, 1 + len(THRESHOLDS))
    print(conclusion(points[: len(THRESHOLDS)], serial[refined], two[refined]))
    print("Two workers halve the work of a round, so they pay where it is above twice the journey.")
    print(f"The sweep sends {two[0].sent / 1e6:.1f} MB in all.")


if __name__ == "__main__":
    # The libraries read their number of threads when they load, so that takes a new process.
    if not ONE_THREAD.items() <= os.environ.items():
        command = [sys.executable, "-u", "-m", "experiments.benchmarks.cluster"]
        sys.exit(subprocess.call(command, env=os.environ | ONE_THREAD))
    main()
