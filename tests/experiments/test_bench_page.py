"""`make bench` assembles its page, here from stand-in benchmarks that take no time."""

import os

import pytest

from experiments.benchmarks import __main__ as bench


@pytest.fixture
def folder(tmp_path, monkeypatch):
    package = tmp_path / "experiments/benchmarks"
    package.mkdir(parents=True)
    for path in (package, package.parent):
        (path / "__init__.py").touch()
    for name in "abc":
        (package / f"{name}.py").write_text(f"print('## {name}: 1\\xd7')")
    monkeypatch.setattr(bench, "ROOT", tmp_path)
    monkeypatch.setattr(bench, "BENCHMARKS", list("abc"))
    monkeypatch.setattr(os, "getloadavg", lambda: (0.5, 0.5, 0.5), raising=False)
    return package


def run(folder, *names):
    bench.main([*names, "--out", str(folder)])
    return (folder / "benchmarks.md").read_text(encoding="utf-8")


def test_the_page_holds_the_command_the_hardware_and_every_section(folder, capsys):
    page = run(folder)
    assert (
        page.index("`make bench`") < page.index("numpy") < page.index("## a") < page.index("## c")
    )
    assert capsys.readouterr().out == "## a: 1×\n## b: 1×\n## c: 1×\n"


def test_naming_a_benchmark_rewrites_that_section_alone(folder):
    before = run(folder)
    for name in "ab":
        (folder / f"{name}.py").write_text("print('## new')")
    assert run(folder, "b") == before.replace("## b: 1×", "## new")


def test_a_kept_section_names_its_machine_if_that_was_another(folder, monkeypatch):
    for machine, names in (("first", "abc"), ("second", "a"), ("third", "b")):
        monkeypatch.setattr(bench, "hardware", lambda machine=machine: machine)
        page = run(folder, *names)
    assert "Measured on: third." in page
    assert bench.read_sections(folder / "benchmarks.md") == {
        "a": "## a: 1×\n\nThis section was measured on: second.",
        "b": "## b: 1×",
        "c": "## c: 1×\n\nThis section was measured on: first.",
    }


def test_a_section_measured_on_a_busy_machine_says_so(folder, monkeypatch):
    assert "busy" not in run(folder)
    monkeypatch.setattr(os, "getloadavg", lambda: (5000, 1, 1))
    run(folder, "b")
    sections = bench.read_sections(folder / "benchmarks.md")
    assert [name for name in sections if "busy (load 5000)" in sections[name]] == ["b"]


def test_a_failure_is_reported_and_loses_nothing(folder):
    run(folder, "a")
    (folder / "a.py").write_text("print('## half'); raise SystemExit(1)")
    with pytest.raises(SystemExit, match="failed: a"):
        run(folder)
    assert bench.read_sections(folder / "benchmarks.md") == {n: f"## {n}: 1×" for n in "abc"}


def test_an_unknown_name_is_refused_before_any_run(folder, capsys):
    with pytest.raises(SystemExit, match="2"):
        run(folder, "a", "z")
    output = capsys.readouterr()
    assert not output.out
    assert "no benchmark 'z'; choose from a, b, c" in output.err
