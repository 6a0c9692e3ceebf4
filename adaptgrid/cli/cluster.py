"""The workers behind --scheduler."""

import logging
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

from adaptgrid.cli.problems import users_modules
from adaptgrid.cli.terminal import tell
from adaptgrid.numerics.errors import InputError

# The seconds for the scheduler to answer: ample for a network, and short for a mistyped address.
_CONNECT_SECONDS = 10


@contextmanager
def workers(address: str | None) -> Iterator[Executor | None]:
    """Yield an executor on the Dask scheduler at `address`, or None without an address."""
    if address is None:
        yield None
        return
    if not address.strip():  # Dask would fall back on its configuration.
        raise InputError("--scheduler is empty. Give an address such as tcp://127.0.0.1:8786.")
    try:
        import cloudpickle
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask, which is optional. Install it with "
            '`pip install "dask[distributed]"`.'
        ) from None
    # The workers may lack the user's files, so functions travel as code and not by name.
    for module in users_modules():
        cloudpickle.register_pickle_by_value(module)
    # Dask logs tracebacks of failures that it also raises.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    connect: Any = Client
    try:
        client = connect(address, timeout=_CONNECT_SECONDS, set_as_default=False)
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
