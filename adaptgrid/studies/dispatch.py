"""Jobs on an executor, where the failure of one costs none of the others."""

from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from concurrent.futures import BrokenExecutor, Executor, Future
from functools import partial
from typing import TypeAlias

from adaptgrid.numerics.executors import (
    ExecutorLost,
    as_completed,
    calls_for,
    cancel,
    capacity,
    dask_client,
    submitting,
)
from adaptgrid.problem.bsde import BSDE
from adaptgrid.problem.problem import Problem
from adaptgrid.studies.jobs import Job, Outcome

JobResult: TypeAlias = Outcome | Exception
Task: TypeAlias = Callable[[], Outcome]


def dispatch(
    jobs: Sequence[Job], problem: Problem | BSDE, norm: str, executor: Executor | None
) -> Iterator[tuple[Job, JobResult]]:
    """Yield each job as it ends, with its outcome or its exception. List the longest first."""
    calls = calls_for(executor, partial(_carried_out, problem, norm), ((job,) for job in jobs))
    tasks = dict(zip(jobs, calls, strict=True))
    if executor is None:
        yield from ((job, _result(task)) for job, task in tasks.items())
        return
    pending: dict[Future[Outcome], Job] = {}
    lost: dict[Job, JobResult] = {}
    try:
        for job in _in_order(jobs, executor):
            try:
                with submitting(executor):
                    pending[executor.submit(tasks[job])] = job
            except ExecutorLost:
                raise
            except BrokenExecutor as error:
                lost[job] = error
        for future in as_completed(pending, executor):
            if _worker_died(result := _result(future.result)):
                lost[pending[future]] = result
            else:
                yield pending[future], result
    finally:
        cancel(pending, executor)
    # A worker that dies fails all its jobs. Run one at a time, only the cause fails again.
    for job, result in lost.items():
        yield job, _alone(tasks[job], executor, result) if len(lost) > 1 else result


def _in_order(jobs: Sequence[Job], executor: Executor) -> list[Job]:
    """Dask hands a worker its second job in advance. Only a short one should wait there."""
    count = capacity(executor) if dask_client(executor) else 0
    first, rest = list(jobs[:count]), list(jobs[count:])
    return first + rest[::-1][:count] + rest[: max(len(rest) - count, 0)]


def _result(task: Task) -> JobResult:
    try:
        return task()
    except Exception as error:
        return error


def _worker_died(result: JobResult) -> bool:
    # By name, since Dask is optional.
    return isinstance(result, BrokenExecutor) or type(result).__name__ == "KilledWorker"


def _alone(task: Task, executor: Executor, failure: JobResult) -> JobResult:
    """Run a task again. Dask replaces a worker, but a process pool stays broken."""
    if not isinstance(failure, BrokenExecutor):
        with submitting(executor):
            future = executor.submit(task)
        return _result(next(as_completed([future], executor)).result)
    with futures.ProcessPoolExecutor(1, getattr(executor, "_mp_context", None)) as pool:
        return _result(pool.submit(task).result)


def _carried_out(problem: Problem | BSDE, norm: str, job: Job) -> Outcome:
    return job(problem, norm)
