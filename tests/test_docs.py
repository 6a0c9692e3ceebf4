"""The README and the manual: their code runs, their links lead somewhere, and no name is missed."""

import re
import sys
from pathlib import Path
from types import ModuleType
from urllib.parse import unquote

import matplotlib
import pytest

import adaptgrid as ag

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
FENCE = re.compile(r"^( *)```([\w{}-]*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_the_code_runs(page, tmp_path, monkeypatch):
    matplotlib.rcdefaults()  # The experiments set a style of their own.
    matplotlib.use("Agg")
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    # Dataclasses look up the module that they are defined in.
    module = ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    text = page.read_text(encoding="utf-8")
    try:
        for block in FENCE.finditer(text):
            indent, language, code = block.groups()
            if language == "python":
                # Blank lines in front, so that a traceback shows the line of the page.
                lines = "\n" * text.count("\n", 0, block.start(3))
                code = lines + re.sub(f"^{indent}", "", code, flags=re.MULTILINE)
                exec(compile(code, page, "exec"), vars(module))
    finally:
        pyplot.close("all")


@each_page
def test_relative_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\(([^)\s]+)[^)]*\)", re.sub(r"`[^`]*`", "", prose(page))):
        if not re.match(r"\w+:", link):
            path, _, anchor = unquote(link).partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(link)
    assert not broken


def test_the_readme_leads_to_every_page():
    readme = prose(PAGES[0])
    assert not [
        page for page in PAGES[1:] if f"({page.relative_to(ROOT).as_posix()})" not in readme
    ]


def test_the_interface_lists_every_public_name():
    page = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^\.\. auto\w+:: adaptgrid\.(\w+)", page, re.MULTILINE)) == {*ag.__all__}
