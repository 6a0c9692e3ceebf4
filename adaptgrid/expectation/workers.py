"""Linear maps that an executor applies side by side, many times over."""

import pickle
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from typing import Any, TypeAlias

from adaptgrid.core.compiled import threaded
from adaptgrid.core.types import FloatArray

Map: TypeAlias = Callable[[FloatArray], FloatArray]

#: Seconds of work in all. Anything quicker is done at home before Dask has delivered it.
WORTH_SENDING = 0.01

_configuring = threading.Lock()


class Workers:
    """Applies the maps on an executor, or on the library's threads if there is none.

    The first application always goes to the executor. If it proves too quick to be worth the
    journey, the later ones stay at home, where the same maps give the same values.
    """

    def __init__(self, maps: Sequence[Map], executor: Executor | None) -> None:
        self._maps, self._executor = maps, executor
        self._seconds_per_column = float("inf")
        self._residents: list[Any] = []

    def __call__(self, values: FloatArray) -> list[FloatArray]:
        columns = values.shape[1]
        if self._executor is None or self._seconds_per_column * columns < WORTH_SENDING:
            return threaded(lambda apply: apply(values), self._maps)
        futures = self._submit(self._executor, values)
        try:
            results = [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()
        self._seconds_per_column = sum(seconds for _, seconds in results) / max(columns, 1)
        return [share for share, _ in results]

    def _submit(self, executor: Executor, values: FloatArray) -> list[Future[Any]]:
        client = getattr(executor, "_client", None)
        if not type(client).__module__.startswith("distributed."):
            return [executor.submit(_Application(values, apply)) for apply in self._maps]
        with _large_tasks():
            self._residents = self._residents or self._settle(executor)
            return [executor.submit(_Application(values), held) for held in self._residents]

    def _settle(self, executor: Any) -> list[Any]:
        """Send each map to Dask once, as a task's result: scattered data die with their worker."""
        options = getattr(executor, "_kwargs", {}) | {"pure": False}
        return [executor._client.submit(bytes, pickle.dumps(m, 5), **options) for m in self._maps]


class _Application:
    """A task that returns a map of the values, and the seconds that it took."""

    __name__ = "adaptgrid-block"

    def __init__(self, values: FloatArray, apply: Map | None = None) -> None:
        self._values, self._apply, self._token = values, apply, uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        """Spare Dask the hashing of every array to name the task."""
        return self._token

    def __call__(self, resident: bytes = b"") -> tuple[FloatArray, float]:
        apply = self._apply or pickle.loads(resident)
        start = time.perf_counter()
        return apply(self._values), time.perf_counter() - start


@contextmanager
def _large_tasks() -> Iterator[None]:
    """Lift Dask's warning about tasks above 10 MB. The values are new at each application."""
    import dask

    with _configuring, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
        yield
