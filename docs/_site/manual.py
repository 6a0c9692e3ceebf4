"""A Sphinx extension that makes a site of pages which also read as plain Markdown."""

import re
import shutil
from pathlib import Path

_CONTENTS = re.compile(r"^## Manual\n(.*)", re.MULTILINE | re.DOTALL)


def add_navigation(app, name, source):
    """Take the sidebar from the README's table of contents: a group for each row."""
    if name != app.config.root_doc:
        return
    rows = re.findall(r"^\| (.+?) \| (\[.+) \|$", _CONTENTS.search(source[0])[1], re.MULTILINE)
    for caption, cell in rows:
        pages = "".join(f"{t} <{p}>\n" for t, p in re.findall(r"\[(.+?)\]\((.+?)\.md\)", cell))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{pages}```\n"


def escape_formulas(app, what, name, thing, options, lines):
    """Keep the |u| and w * u of a docstring from being read as reStructuredText."""
    for index, line in enumerate(lines):
        parts = re.split(r"(`[^`]*`)", line)
        parts[::2] = [re.sub(r"(?<!\\)([|*]|_(?!\w))", r"\\\1", part) for part in parts[::2]]
        lines[index] = "".join(parts)


def add_front_page(app, exception):
    if exception is None:
        shutil.copy(Path(app.outdir, f"{app.config.root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_navigation)
    # Before Napoleon, which adds markup of its own.
    app.connect("autodoc-process-docstring", escape_formulas, priority=400)
    app.connect("build-finished", add_front_page)
    return {"parallel_read_safe": True}
