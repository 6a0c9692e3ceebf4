"""Jobs on an executor, where the failure of one costs none of the others."""

import pickle
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TypeAlias

from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.executors import (
    ExecutorLost,
    as_completed,
    cancel,
    capacity,
    dask_client,
    submitting,
)
from adaptgrid.problem.problem import Problem
from adaptgrid.studies.jobs import Job, Outcome

JobResult: TypeAlias = Outcome | Exception
Task: TypeAlias = Callable[[], Outcome]


def dispatch(
    jobs: Sequence[Job], problem: Problem, norm: str, executor: Executor | None
) -> Iterator[tuple[Job, JobResult]]:
    """Yield each job as it ends, with its outcome or its exception. List the longest first."""
    tasks: dict[Job, Task]
    if executor is None or isinstance(executor, futures.ThreadPoolExecutor):
        tasks = {job: partial(job, problem, norm) for job in jobs}
    else:
        packed = _pack(problem)
        tasks = {job: _PickledJob(job, packed, norm) for job in jobs}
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


def _pack(problem: Problem) -> bytes:
    dumps: Callable[[object], bytes] = pickle.dumps
    remedy = "Install cloudpickle, or define its functions at the top level of a module"
    with suppress(ImportError):
        import cloudpickle

        dumps = cloudpickle.dumps
        remedy = "Keep open files, locks and the like out of its functions"
    try:
        return dumps(problem)
    except Exception as error:
        raise InputError(
            f"`problem` cannot be sent to other processes ({error!s:.120}). {remedy}, or use a "
            "ThreadPoolExecutor."
        ) from error


@dataclass(frozen=True, eq=False)
class _PickledJob:
    """A job for another process. Its token keeps Dask from hashing it, or reusing a result."""

    job: Job
    problem: bytes = field(repr=False)
    norm: str
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    __name__ = "adaptgrid-run"

    def __dask_tokenize__(self) -> str:
        return self.token

    def __call__(self) -> Outcome:
        try:
            problem = pickle.loads(self.problem)
        except Exception as error:
            raise InputError(
                f"a worker cannot rebuild `problem` ({error!s:.120}). Install the modules that its "
                "functions come from on the workers, or pass them to "
                "cloudpickle.register_pickle_by_value."
            ) from error
        return self.job(problem, self.norm)
