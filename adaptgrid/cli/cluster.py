"""The workers behind --scheduler."""

import logging
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from typing import Any

from adaptgrid.cli.problems import users_modules
from adaptgrid.cli.terminal import tell
from adaptgrid.core.errors import InputError

_PATIENCE = 10  # seconds for the scheduler to answer


@contextmanager
def workers(address: str | None) -> Iterator[Executor | None]:
    """Yield an executor on the Dask scheduler at `address`, or None without an address."""
    if address is None:
        yield None
        return
    if not address.strip():  # Dask would fall back on its configuration.
        raise InputError("--scheduler is empty. Give an address such as tcp://127.0.0.1:8786.")
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask, which is optional. Install it with "
            '`pip install "dask[distributed]"`.'
        ) from None
    # Dask logs tracebacks of failures that it also raises.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    connect: Any = Client
    try:
        client = connect(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address!r} ({error!s:.100}). Give the address "
            "that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
        ) from None
    with client:
        if not client.nthreads():
            tell("note", f"waiting for a worker. Start one with `dask worker {address}`.")
            client.wait_for_workers(1)
        yield client.get_executor()


class Carrying(Executor):
    """An executor whose tasks carry the user's code with them, for workers that lack its files.

    Left to itself, Dask sends a function that has a name as that name alone.
    """

    def __init__(self, executor: Executor) -> None:
        import cloudpickle

        self._executor, self._dumps = executor, cloudpickle.dumps
        for module in users_modules():
            cloudpickle.register_pickle_by_value(module)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._executor.submit(_unpack_and_call, self._dumps((fn, args, kwargs)))


def _unpack_and_call(task: bytes) -> Any:
    function, args, kwargs = pickle.loads(task)
    return function(*args, **kwargs)
