"""Files that are written whole or not at all, and archives of named arrays."""

import os
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

import numpy as np

from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import Arrays

PathLike: TypeAlias = str | os.PathLike[str]


def as_path(path: PathLike, name: str = "path") -> Path:
    """Return `path` as a `Path`, with a leading ~ expanded."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fsdecode(path) or path == "":
        raise InputError(f"`{name}` must be the name of a file, not {path!r:.80}.")
    return Path(os.path.expanduser(os.fsdecode(path)))


@contextmanager
def atomic(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of `path` once the block has succeeded."""
    target, draft, file = _open_draft(path)
    try:
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):  # There may be no earlier file, or no modes on this file system.
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def check_writable(path: PathLike) -> None:
    """Raise the `InputError` that `atomic(path)` would raise, and change nothing."""
    _, draft, file = _open_draft(path)
    file.close()
    draft.unlink()


def _open_draft(path: PathLike) -> tuple[Path, Path, BinaryIO]:
    """Return the file that `path` stands for, and the name and handle of a new one beside it."""
    target = Path(os.path.realpath(as_path(path)))
    draft = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.tmp")
    try:
        if not target.parent.is_dir():
            cause = f"the folder {target.parent} does not exist. Create it, or choose another"
        elif target.exists() and not target.is_file():
            cause = "it is a folder or a device. Give the name of a file"
        elif target.exists() and not os.access(target, os.W_OK):
            cause = "it is read-only. Choose another name"
        else:
            return target, draft, draft.open("xb")
    except OSError as error:
        cause = f"{error.strerror}. Choose a place where you can write"
    raise InputError(f"Cannot write {path}: {cause}.")


def open_to_read(path: PathLike) -> BinaryIO:
    """Open a user's file, or say why that cannot be done."""
    try:
        return as_path(path).open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def write_arrays(path: PathLike, arrays: Arrays) -> None:
    """Write `arrays` as an .npz archive at exactly `path`, atomically and without pickle."""
    with atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_arrays(path: PathLike) -> Arrays:
    """Return every array of the .npz archive at `path`. Nothing in the file is ever executed."""
    with open_to_read(path) as file:
        if file.read(2) != b"PK":
            raise InputError(f"{path} is not an .npz archive, so adaptgrid did not write it.")
        try:
            return _unpack(file)
        # Damage surfaces as nearly any exception, from zipfile, zlib or NumPy's header parser.
        except Exception as error:
            raise InputError(
                f"{path} is damaged or cut short, or is not an archive of plain arrays "
                f"({error!s:.100}). Use another copy of it."
            ) from error


def _unpack(file: BinaryIO) -> Arrays:
    arrays = {}
    with zipfile.ZipFile(file) as archive:
        for name in archive.namelist():
            if name.endswith("/"):  # Zip tools add an entry for each folder.
                continue
            with archive.open(name) as member:
                array = np.lib.format.read_array(member, allow_pickle=False)
                if member.read(1):  # The checksum is compared only at the end of a member.
                    raise ValueError(f"{name} is longer than its header says")
            arrays[name.removesuffix(".npy")] = array
    return arrays
