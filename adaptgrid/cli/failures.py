"""One line and an exit status for whatever ends a command early."""

import os
import site
import sys
import sysconfig
import traceback
from concurrent.futures import BrokenExecutor
from pathlib import Path

from adaptgrid.cli.terminal import tell
from adaptgrid.numerics.errors import ConvergenceError, InputError

#: The exit status of a solve that could not go on.
FAILED = 1

#: That of a wrong argument or file, as in `argparse`.
BAD_INPUT = 2

#: 128 + SIGINT, as a shell reports it.
INTERRUPTED = 130

#: 128 + SIGPIPE.
PIPE_CLOSED = 141


def report(error: BaseException) -> int:
    """Say what went wrong, and return the exit status."""
    notes = "".join(f" {note}" for note in getattr(error, "__notes__", ()))
    if isinstance(error, KeyboardInterrupt):
        tell("stopped", f"interrupted.{notes}")
        return INTERRUPTED
    if isinstance(error, BrokenPipeError) and not _origin(error):
        # The reader has left, as `head` does. Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    message, status = _explain(error)
    tell("error", message + notes)
    return status


def is_users_file(filename: str) -> bool:
    """Whether a source file is the user's own, rather than part of Python or of a library."""
    libraries: list[str | Path] = [
        Path(__file__).parents[1],
        *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
    ]
    path = Path(filename).resolve()
    return os.path.isfile(path) and not any(
        path.is_relative_to(Path(folder).resolve()) for folder in libraries
    )


def _explain(error: BaseException) -> tuple[str, int]:
    origin = _origin(error)
    if isinstance(error, BrokenExecutor):
        return str(error), FAILED
    if isinstance(error, InputError):
        return f"{origin}{error}", BAD_INPUT
    if isinstance(error, ConvergenceError):
        return f"{origin}{error}", FAILED
    if isinstance(error, MemoryError):
        return f"{origin}out of memory. Use a looser tolerance or fewer points.", FAILED
    if origin:
        detail = error.msg if isinstance(error, SyntaxError) else str(error)
        return f"{origin}{type(error).__name__}: {detail}".removesuffix(": "), BAD_INPUT
    if isinstance(error, OSError):
        where = f" ({error.filename})" if error.filename else ""
        return f"{error.strerror or error}{where}.", FAILED
    return f"unexpected {type(error).__name__}: {error} (--traceback shows where).", FAILED


def _origin(error: BaseException | None) -> str:
    """Return the last line of the user's code that the error, or its cause, passed through."""
    origin = ""
    while error is not None:
        places = [(f.filename, f.lineno) for f in traceback.extract_tb(error.__traceback__)]
        if isinstance(error, SyntaxError) and error.filename:
            places.append((error.filename, error.lineno))
        for filename, line in places:
            if is_users_file(filename):
                path = Path(filename)
                short = path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
                origin = f"{short}, line {line}: "
        error = error.__cause__
    return origin
