"""Files that appear whole or not at all, with the same bytes on every run."""

import csv
import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

DPI = 200


def save_bytes(path: Path, content: bytes) -> None:
    """Replace `path` in one step, so that an interrupted run leaves the earlier file."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def save_text(path: Path, text: str) -> None:
    save_bytes(path, text.encode())


def save_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a table, with seven digits of each float: more would record round-off."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    for row in rows:
        writer.writerow(f"{c:.7g}" if isinstance(c, float | np.floating) else c for c in row)
    save_text(path, text.getvalue())


def save_figure(stem: Path, figure: Figure) -> None:
    """Write `stem`.png and `stem`.pdf, without dates or versions."""
    unsigned = {"png": {"Software": None}, "pdf": dict.fromkeys(("CreationDate", "Creator"))}
    drawn = {suffix: io.BytesIO() for suffix in unsigned}
    for suffix, buffer in drawn.items():
        figure.savefig(buffer, format=suffix, dpi=DPI, metadata=unsigned[suffix])
    for suffix, buffer in drawn.items():
        save_bytes(stem.with_name(f"{stem.name}.{suffix}"), buffer.getvalue())
