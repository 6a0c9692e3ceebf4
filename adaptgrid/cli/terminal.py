"""Text for a terminal that may know nothing but ASCII."""

import codecs
import io
import sys
import unicodedata
import warnings
from collections.abc import Mapping

from adaptgrid.numerics.errors import AccuracyWarning

_SPELLINGS = {"−": "-", "–": "-", "—": "-", "×": "x", "·": "*", "≤": "<=", "≥": ">=", "≈": "~"}
_SPELLINGS |= {"½": "1/2", "λ": "lambda", "→": "->", "∞": "inf", "⁻": "^-", "±": "+-"}
_SPELLINGS |= {"√": "sqrt", "∫": "integral", "‘": "'", "’": "'"}
_SPELLINGS |= {"∗": "*", "∂": "d", "∇": "grad "}


def tolerate_any_encoding() -> None:
    """Spell out the characters that the output streams cannot encode."""
    codecs.register_error("adaptgrid.spell", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="adaptgrid.spell")


def show_warnings_plainly() -> None:
    """Print each warning once, on one line, without the source line behind it."""
    shown = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            tell("warning", str(message))

    warnings.showwarning = show
    warnings.simplefilter("always", AccuracyWarning)


def tell(kind: str, message: str) -> None:
    """Print an error, a warning or a note as one line of the error stream."""
    # A progress bar may stand on the current line.
    clear = "\r\x1b[K" if sys.stderr.isatty() and sys.platform != "win32" else ""
    text = " ".join(line.strip() for line in message.splitlines())
    print(f"{clear}adaptgrid: {kind}: {text}", file=sys.stderr)


def print_facts(facts: Mapping[str, str]) -> None:
    """Print names and what they stand for, in two columns."""
    width = max(map(len, facts))
    for name, text in facts.items():
        print(f"{name:<{width}}  {text}")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelling, error.object[error.start : error.end])), error.end


def _spelling(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    if (name := unicodedata.name(character, "")).startswith("GREEK"):
        return name.split()[-1].lower()
    return unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode() or "?"
