"""Tables for notebooks, as `_repr_html_` returns them. All text is escaped here."""

import re
from collections.abc import Iterable, Mapping, Sequence
from html import escape

# A longer cell, such as the `repr` of a large array, is cut off.
_LONGEST_CELL = 200


def html_table(
    title: str,
    rows: Iterable[Sequence[str]],
    header: Sequence[str] = (),
    notes: Iterable[str] = (),
) -> str:
    """Return a table under a title, followed by a paragraph for each note."""
    head = f"<thead>{_row('th', header)}</thead>" if header else ""
    body = "".join(_row("td", row) for row in rows)
    paragraphs = "".join(f"<p>{escape(note)}</p>" for note in notes)
    table = f"<table>{head}<tbody>{body}</tbody></table>"
    return f"<div><strong>{escape(title)}</strong>{table}{paragraphs}</div>"


def html_facts(title: str, facts: Mapping[str, str]) -> str:
    """Return names and their values, in two columns."""
    return html_table(title, facts.items())


def brief(thing: object) -> str:
    """Return the `repr` of an argument, with functions by their names and without unset parts."""
    text = re.sub(r"<function (?:\S+\.)?(\S+) at 0x\w+>|<ufunc '(\w+)'>", r"\1\2", repr(thing))
    return re.sub(r"(?<=\()(\w+=None(, )?)+|, \w+=None", "", text).replace("<lambda>", "a function")


def _row(tag: str, cells: Sequence[str]) -> str:
    cut = (cell if len(cell) <= _LONGEST_CELL else cell[:_LONGEST_CELL] + "…" for cell in cells)
    shown = "".join(f'<{tag} style="text-align: left">{escape(cell)}</{tag}>' for cell in cut)
    return f"<tr>{shown}</tr>"
