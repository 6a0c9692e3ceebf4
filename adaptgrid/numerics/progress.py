"""A progress bar that fits a terminal or a notebook, and leaves nothing behind."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

#: Takes how much is done, and a remark to show beside the bar.
Report: TypeAlias = Callable[[float, str], None]

_LAYOUT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"

# For a task whose length is not known.
_OPEN_LAYOUT = "{desc}: {elapsed}{postfix}"


@contextmanager
def progress_bar(title: str, total: float, done: float = 0.0) -> Iterator[Report]:
    """Show a bar that starts at `done` of `total`, which may be infinite."""
    with warnings.catch_warnings():
        # In a notebook without widgets tqdm falls back on text, which is no cause for a warning.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    bounded = total < float("inf")
    bar = tqdm(
        desc=title,
        total=total if bounded else None,
        initial=done if bounded else 0,
        bar_format=_LAYOUT if bounded else _OPEN_LAYOUT,
        leave=False,
        dynamic_ncols=True,
        miniters=0,
    )

    def report(done: float, remark: str) -> None:
        bar.set_postfix_str(remark, refresh=False)
        bar.n = min(done, total) if bounded else 0
        bar.update(0)

    try:
        yield report
    finally:
        bar.n = bar.total or 0  # A notebook would keep an unfinished bar, in red.
        bar.close()
