"""How many blocks a piece of work is worth, and how many an executor can take."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

from adaptgrid.core.errors import InputError
from adaptgrid.parallel.threads import thread_count

_LEAST = 2e6  # multiplications: about a millisecond

_SHUT_DOWN = "`executor` has been shut down. Make the call inside the `with` block that opens it."


def worthwhile(shares: int, work: float) -> int:
    """Return `shares`, or fewer if each would take less time than handing it over does."""
    return max(1, min(shares, int(work / _LEAST)))


def capacity(executor: Executor | None) -> int:
    """Return how many tasks keep the workers busy. `Executor` has no public way to ask."""
    if executor is None:
        return thread_count()
    client = dask_client(executor)
    workers = sum(client.nthreads().values()) if client else getattr(executor, "_max_workers", 0)
    return max(2, workers or thread_count())


def dask_client(executor: Executor) -> Any:
    """Return the client behind one of Dask's executors, and None for any other."""
    client: Any = getattr(executor, "_client", None)
    # By name, since Dask is optional.
    if not type(client).__module__.startswith("distributed."):
        return None
    if client.status in ("closing", "closed"):
        raise InputError(_SHUT_DOWN)
    return client


@contextmanager
def submitting() -> Iterator[None]:
    """Explain the bare RuntimeError of an executor that is no longer running."""
    try:
        yield
    except RuntimeError as error:
        if "after shutdown" not in str(error):
            raise
        raise InputError(_SHUT_DOWN) from error
