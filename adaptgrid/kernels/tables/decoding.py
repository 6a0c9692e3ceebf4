"""From bytes in an unknown encoding to lines of text."""

import codecs
import re
from typing import BinaryIO

from adaptgrid.numerics.errors import InputError

MAX_BYTES = 16_000_000

# The mark of UTF-32 comes first because it begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_CONTROLS = re.compile("[\x00-\x08\x0e-\x19]")
# Byte-order marks, zero-width and direction marks, and the end-of-file mark of DOS.
_INVISIBLE = re.compile("[\ufeff\u200b-\u200f\u202a-\u202e\u2060\x1a]")


def read_lines(file: BinaryIO) -> list[str]:
    """Return the lines of a file, counted as an editor counts them."""
    data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise InputError(
            f"the file is over the limit of {MAX_BYTES // 10**6} MB. Keep fewer rows or columns."
        )
    if data.startswith(_WORKBOOKS):
        raise InputError("this is a workbook or an archive, not text. Save the table as CSV.")
    text = _decode(data).rstrip("\0")
    if _CONTROLS.search(text):
        raise InputError("this is not a text file. Save the table as CSV.")
    return re.split("\r*\n|\r", _INVISIBLE.sub("", text))


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    # In UTF-16 every digit has a zero byte, on the side that tells the byte order.
    even, odd = data[::2].count(0), data[1::2].count(0)
    if abs(even - odd) > len(data) / 8:
        return data.decode("utf-16-le" if odd > even else "utf-16-be", errors="replace")
    return "".join(map(_decode_line, data.splitlines(keepends=True)))


def _decode_line(line: bytes) -> str:
    """Decode one line by itself, since a title may have been added in another editor."""
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        # Windows code pages agree on digits, dashes and spaces, so a wrong one garbles only words.
        return line.decode("cp1252", errors="replace")
