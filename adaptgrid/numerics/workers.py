"""Linear maps that an executor applies side by side, many times over."""

import pickle
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import contextmanager
from typing import Any, TypeAlias

from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.errors import warn_at_caller
from adaptgrid.numerics.executors import ExecutorLost, as_completed, cancel, dask_client, submitting
from adaptgrid.numerics.threads import threaded
from adaptgrid.numerics.types import FloatArray

Map: TypeAlias = Callable[[FloatArray], FloatArray]

#: Seconds of work in all. Anything quicker is done locally before Dask has delivered it.
WORTH_SENDING = 0.02

_configuring = threading.Lock()


class Workers:
    """Applies the maps on an executor, or on the library's threads if there is none.

    The first application always goes to the executor. If it proves too quick to be worth the
    transfer to another process, the later ones stay in this one, where the same maps give the same
    values. So does all the work once a process pool has broken.
    """

    def __init__(self, maps: Sequence[Map], executor: Executor | None) -> None:
        self._maps, self._executor = maps, executor
        self._seconds_per_column = float("inf")
        self._remote_maps: list[Any] = []

    def __call__(self, values: FloatArray) -> list[FloatArray]:
        quick = self._seconds_per_column * values.shape[1] < WORTH_SENDING
        if self._executor is not None and (
            not quick or isinstance(self._executor, futures.ThreadPoolExecutor)
        ):
            try:
                return self._remotely(self._executor, values)
            except ExecutorLost:
                raise
            except BrokenExecutor:
                self._executor = None
                warn_at_caller(
                    "a worker died and broke `executor`, so the solve goes on in this process."
                )
        return threaded(lambda apply: apply(values), self._maps)

    def _remotely(self, executor: Executor, values: FloatArray) -> list[FloatArray]:
        with submitting(executor):
            tasks = self._submit(executor, values)
        try:
            ended = {task: task.result() for task in as_completed(tasks, executor)}
        finally:
            cancel(tasks, executor)
        results = [ended[task] for task in tasks]
        self._seconds_per_column = sum(seconds for _, seconds in results) / max(values.shape[1], 1)
        return [share for share, _ in results]

    def _submit(self, executor: Executor, values: FloatArray) -> list[Future[Any]]:
        if dask_client(executor) is None:
            return [executor.submit(_Application(values, apply)) for apply in self._maps]
        with _large_tasks():
            self._remote_maps = self._remote_maps or self._send_maps(executor)
            return [executor.submit(_Application(values), held) for held in self._remote_maps]

    def _send_maps(self, executor: Executor) -> list[Any]:
        """Send each map to Dask once, as a task's result: scattered data die with their worker."""
        options = getattr(executor, "_kwargs", {}) | {"pure": False}
        pickles = (pickle.dumps(apply, 5) for apply in self._maps)
        return [dask_client(executor).submit(_RemoteMap, data, **options) for data in pickles]


class _RemoteMap:
    """A map on a Dask worker. It is unpacked once, and tells Dask what moving it would cost."""

    def __init__(self, data: bytes) -> None:
        self._data = data

    @cached_property
    def apply(self) -> Map:
        unpacked: Map = pickle.loads(self._data)
        return unpacked

    def __sizeof__(self) -> int:
        return len(self._data)

    def __reduce__(self) -> tuple[Any, ...]:
        return _RemoteMap, (self._data,)


class _Application:
    """A task that returns a map of the values, and the seconds that it took."""

    __name__ = "adaptgrid-block"

    def __init__(self, values: FloatArray, apply: Map | None = None) -> None:
        self._values, self._apply, self._token = values, apply, uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        """Spare Dask the hashing of every array to name the task."""
        return self._token

    def __call__(self, remote: _RemoteMap | None = None) -> tuple[FloatArray, float]:
        apply = remote.apply if remote else self._apply
        assert apply is not None
        start = time.perf_counter()
        return apply(self._values), time.perf_counter() - start


@contextmanager
def _large_tasks() -> Iterator[None]:
    """Lift Dask's warning about tasks above 10 MB. The values are new at each application."""
    import dask

    with _configuring, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
        yield
