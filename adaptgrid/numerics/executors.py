"""Users' executors: how many tasks they can take, and waiting for those without ever hanging.

A call to Dask blocks for good if another thread closes the client meanwhile, and so does a future
of that client. So all waiting is done here, in short turns between which the client is checked.
"""

import asyncio
import pickle
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

from adaptgrid.numerics.clock import check_clock
from adaptgrid.numerics.errors import InputError, warn_at_caller
from adaptgrid.numerics.threads import thread_count

Result = TypeVar("Result")

#: A cluster whose workers have all gone is lost after so many seconds. One restarts in a few.
WORKERLESS_SECONDS = 60.0

# The seconds between checks of a client. A finished task ends the wait at once.
_POLL_SECONDS = 0.25

# The multiplications that are worth a task: about a millisecond.
_LEAST_WORK = 2e6

_SHUT_DOWN = "has been shut down, or has lost its cluster"
_CANCELLED = "cancelled the work, as it does when its cluster is restarted or closed"

# The clients that have been seen with workers. Any other may still be waiting in a batch queue.
_had_workers: "weakref.WeakSet[Any]" = weakref.WeakSet()


class ExecutorLost(InputError, futures.BrokenExecutor):
    """The executor can no longer do any work."""


def worthwhile(shares: int, work: float) -> int:
    """Return `shares`, or fewer if each would take less time than handing it over does."""
    return max(1, min(shares, int(work / _LEAST_WORK)))


def capacity(executor: Executor | None) -> int:
    """Return how many tasks keep the workers busy. `Executor` has no public way to ask."""
    if executor is None:
        return thread_count()
    workers = _threads(executor) if dask_client(executor) else getattr(executor, "_max_workers", 0)
    return max(2, workers or thread_count())


def dask_client(executor: Executor) -> Any:
    """Return the client behind one of Dask's executors, and None for any other."""
    client: Any = getattr(executor, "_client", None)
    # By name, since Dask is optional.
    if not type(client).__module__.startswith("distributed."):
        return None
    if client.status != "running":
        raise _lost(_SHUT_DOWN)
    return client


@contextmanager
def submitting(executor: Executor) -> Iterator[None]:
    """Explain the various errors of an executor that is no longer running."""
    try:
        yield
    except (futures.CancelledError, asyncio.CancelledError) as error:
        raise _lost(_CANCELLED) from error
    except Exception as error:
        dask_client(executor)
        if isinstance(error, RuntimeError) and "shutdown" in str(error):
            raise _lost(_SHUT_DOWN) from error
        raise


def as_completed(tasks: Iterable[Future[Result]], executor: Executor) -> Iterator[Future[Result]]:
    """Yield each future as it ends, or raise `ExecutorLost`."""
    pending, connection = set(tasks), _connection(executor)
    staffed_at = asked_at = time.monotonic()
    while pending:
        futures.wait(pending, _POLL_SECONDS, futures.FIRST_COMPLETED)
        # `wait` does not return a future that was cancelled before it began.
        done = {future for future in pending if future.done()}
        if _connection(executor) != connection or any(future.cancelled() for future in done):
            raise _lost(_CANCELLED)
        pending -= done
        yield from done
        now = time.monotonic()
        if done:
            staffed_at = asked_at = now
        elif connection and now - asked_at > WORKERLESS_SECONDS / 10:
            asked_at, staffed_at = now, now if _threads(executor) else staffed_at
            if now - staffed_at > WORKERLESS_SECONDS:
                _without_workers(executor)
                staffed_at = now


def packed(function: object) -> bytes:
    """Return something that holds a user's functions, for another process."""
    dumps: Callable[[object], bytes] = pickle.dumps
    remedy = "Install cloudpickle, or define its functions at the top level of a module"
    with suppress(ImportError):
        import cloudpickle

        dumps = cloudpickle.dumps
        remedy = "Keep open files, locks and the like out of its functions"
    try:
        return dumps(function)
    except Exception as error:
        raise InputError(
            f"`problem` cannot be sent to other processes ({error!s:.120}). {remedy}, or use a "
            "ThreadPoolExecutor."
        ) from error


class PackedCall:
    """A call for another process. Its token keeps Dask from hashing it, or reusing a result."""

    __name__ = "adaptgrid-run"

    def __init__(self, function: bytes, *arguments: object) -> None:
        self._function, self._arguments, self._token = function, arguments, uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token

    def __call__(self) -> Any:
        try:
            function = pickle.loads(self._function)
        except Exception as error:
            raise InputError(
                f"a worker cannot rebuild `problem` ({error!s:.120}). Install the modules that its "
                "functions come from on the workers, or pass them to "
                "cloudpickle.register_pickle_by_value."
            ) from error
        return function(*self._arguments)


def calls_for(
    executor: Executor | None, function: Callable[..., Result], arguments: Iterable[tuple[Any, ...]]
) -> list[Callable[[], Result]]:
    """Return a call of `function` for each of the `arguments`, in a form for the executor."""
    if executor is None or isinstance(executor, futures.ThreadPoolExecutor):
        return [partial(function, *own) for own in arguments]
    data = packed(function)
    return [PackedCall(data, *own) for own in arguments]


def in_order(calls: list[Callable[[], Result]], executor: Executor | None) -> list[Result]:
    """Return the result of each call."""
    if executor is None:
        return [call() for call in calls]
    tasks: list[Future[Result]] = []
    try:
        with submitting(executor):
            tasks.extend(executor.submit(call) for call in calls)
        for task in as_completed(tasks, executor):
            task.result()
            check_clock()
    finally:
        cancel(tasks, executor)
    return [task.result() for task in tasks]


def cancel(tasks: Iterable[Future[Any]], executor: Executor) -> None:
    """Withdraw the tasks that have not ended, without waiting for a scheduler's answer."""
    pending = [future for future in tasks if not future.done()]

    def withdraw() -> None:
        for future in pending:
            future.cancel()

    if not hasattr(executor, "_client"):
        withdraw()
    elif pending:
        with suppress(ExecutorLost):
            dask_client(executor)
            _in_background(withdraw)


def _connection(executor: Executor) -> tuple[object, object] | None:
    """Return what changes when Dask restarts or reconnects, and may have dropped a future."""
    client = dask_client(executor)
    return client and (getattr(client, "generation", 0), getattr(client, "scheduler_comm", None))


def _threads(executor: Executor) -> int:
    """Return the number of threads of all of Dask's workers."""
    client = dask_client(executor)
    answer = _in_background(client.nthreads)
    while not futures.wait([answer], _POLL_SECONDS).done:
        dask_client(executor)
    if (error := answer.exception()) is not None:
        raise _lost(_SHUT_DOWN) from error
    if count := sum(answer.result().values()):
        _had_workers.add(client)
    return int(count)


def _without_workers(executor: Executor) -> None:
    if dask_client(executor) in _had_workers:
        raise _lost(f"has had no worker for {WORKERLESS_SECONDS:g} s, so its cluster is lost")
    warn_at_caller("the cluster of `executor` has no worker yet, so the work waits for one.")


def _in_background(call: Callable[[], Result]) -> Future[Result]:
    """Make a call in a thread that does not hold up the end of the process."""
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def _lost(what: str) -> ExecutorLost:
    return ExecutorLost(
        f"`executor` {what}. Call again with one that is running, inside the `with` block that "
        "opens it. A solve with a `checkpoint` resumes from that file."
    )
