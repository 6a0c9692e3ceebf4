"""The accuracy warnings of one thread, as a list."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from adaptgrid.numerics.errors import AccuracyWarning

# `catch_warnings` changes the whole process, so all capturing threads share one.
_shared = ExitStack()
_lock = threading.Lock()
_lists: dict[int, list[str]] = {}


@contextmanager
def captured_warnings() -> Iterator[list[str]]:
    """Yield a list that takes this thread's accuracy warnings, which are then not shown."""
    noted: list[str] = []
    with _lock:
        if not _lists:
            _shared.enter_context(
                warnings.catch_warnings(action="always", category=AccuracyWarning)
            )
            _divert()
        _lists[threading.get_ident()] = noted
    try:
        yield noted
    finally:
        with _lock:
            del _lists[threading.get_ident()]
            if not _lists:
                _shared.close()


def _divert() -> None:
    show = warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        noted = _lists.get(threading.get_ident())
        if noted is None or not issubclass(category, AccuracyWarning):
            show(message, category, *args, **kwargs)
        else:
            noted.append(str(message))

    warnings.showwarning = note
