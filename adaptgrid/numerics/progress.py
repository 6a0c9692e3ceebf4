"""A progress bar that fits a terminal or a notebook, and leaves nothing behind."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

_LAYOUT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"

# For a task whose length is not known.
_OPEN_LAYOUT = "{desc}: {elapsed}{postfix}"


class ProgressBar:
    """One line on the error stream, for one task after another."""

    def __init__(self) -> None:
        self._bar: Any = None

    def begin(self, title: str, total: float = math.inf, done: float = 0.0) -> None:
        """Show a task that starts at `done` of `total`, which may be infinite."""
        self.close()
        if sys.stderr is None or getattr(sys.stderr, "closed", False):  # As under pythonw.
            return
        bounded = total < math.inf
        self._bar = _bar_class()(
            desc=title,
            total=total if bounded else None,
            initial=done if bounded else 0,
            bar_format=_LAYOUT if bounded else _OPEN_LAYOUT,
            leave=False,
            dynamic_ncols=True,
            miniters=0,
        )

    def __call__(self, done: float, remark: str) -> None:
        """Report how much is done, with a remark to show beside the bar."""
        if (bar := self._bar) is not None:
            bar.set_postfix_str(remark, refresh=False)
            bar.n = min(done, bar.total or 0)
            bar.update(0)

    def refresh(self) -> None:
        """Show the time that has passed, at most ten times a second."""
        if self._bar is not None:
            self._bar.update(0)

    def close(self) -> None:
        if (bar := self._bar) is not None:
            self._bar, bar.n = None, bar.total or 0  # A notebook keeps an unfinished bar, in red.
            bar.close()


@contextmanager
def progress_bar(title: str, total: float = math.inf) -> Iterator[ProgressBar]:
    """Show a bar, with a first task."""
    bar = ProgressBar()
    try:
        bar.begin(title, total)
        yield bar
    finally:
        bar.close()


def _bar_class() -> Any:
    """Return tqdm's widget in a notebook that has widgets, and else its line of text.

    `tqdm.auto` would warn of missing widgets, and changes the warning filters of all threads.
    """
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if "IPKernelApp" in getattr(shell, "config", ()) and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm as widget

        return widget
    from tqdm import tqdm

    return tqdm
