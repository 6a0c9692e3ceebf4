"""Jobs on an executor, where the failure of one costs none of the others."""

import pickle
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TypeAlias

from adaptgrid.core.errors import InputError
from adaptgrid.parallel.executors import capacity, dask_client, submitting
from adaptgrid.problem.problem import Problem
from adaptgrid.studies.jobs import Job, Outcome

Ending: TypeAlias = Outcome | Exception
Task: TypeAlias = Callable[[], Outcome]


def dispatch(
    jobs: Sequence[Job], problem: Problem, norm: str, executor: Executor | None
) -> Iterator[tuple[Job, Ending]]:
    """Yield each job as it ends, with its outcome or its exception. List the longest first."""
    tasks: dict[Job, Task]
    if executor is None or isinstance(executor, ThreadPoolExecutor):
        tasks = {job: partial(job, problem, norm) for job in jobs}
    else:
        packed = _pack(problem)
        tasks = {job: _Parcel(job, packed, norm) for job in jobs}
    if executor is None:
        yield from ((job, _ending(task)) for job, task in tasks.items())
        return
    pending: dict[Future[Outcome], Job] = {}
    lost: dict[Job, Ending] = {}
    try:
        for job in _in_order(jobs, executor):
            try:
                with submitting():
                    pending[executor.submit(tasks[job])] = job
            except BrokenProcessPool as error:
                lost[job] = error
        for future in futures.as_completed(pending):
            if _is_death(ending := _ending(future.result)):
                lost[pending[future]] = ending
            else:
                yield pending[future], ending
    finally:
        for future in pending:
            future.cancel()
    # A dying worker takes innocent jobs with it. One at a time, only the guilty one fails again.
    for job, ending in lost.items():
        yield job, _alone(tasks[job], executor, ending) if len(lost) > 1 else ending


def _in_order(jobs: Sequence[Job], executor: Executor) -> list[Job]:
    """Dask hands a worker its second job in advance. Only a short one should wait there."""
    count = capacity(executor) if dask_client(executor) else 0
    first, rest = list(jobs[:count]), list(jobs[count:])
    return first + rest[::-1][:count] + rest[: max(len(rest) - count, 0)]


def _ending(task: Task) -> Ending:
    try:
        return task()
    except Exception as error:
        return error


def _is_death(ending: Ending) -> bool:
    # By name, since Dask is optional.
    return isinstance(ending, BrokenProcessPool) or type(ending).__name__ == "KilledWorker"


def _alone(task: Task, executor: Executor, death: Ending) -> Ending:
    """Run a task again. Dask replaces a worker, but a process pool stays broken."""
    if not isinstance(death, BrokenProcessPool):
        return _ending(lambda: executor.submit(task).result())
    with ProcessPoolExecutor(1, getattr(executor, "_mp_context", None)) as pool:
        return _ending(pool.submit(task).result)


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
class _Parcel:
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
