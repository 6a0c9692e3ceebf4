"""The shape of the package: its layers and its public names."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import adaptgrid as ag

ROOT = Path(ag.__file__).parent

#: A folder may import those of the rows below it.
LAYERS = [
    {"cli"},
    {"studies"},
    {"plotting", "storage", "examples"},
    {"driver"},
    {"schemes"},
    {"expectation"},
    {"grids", "quadrature"},
    {"kernels"},
    {"core"},
]
DEPTH = {folder: depth for depth, layer in enumerate(LAYERS) for folder in layer}

#: `.plot()`, `.save()` and `checkpoint=` reach up to these, but only once they are called.
ON_DEMAND = {"plotting", "storage"}


def imports(node, deferred=False):
    """Yield each name imported from the package, and whether that waits for a call."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        assert not getattr(node, "level", 0), "imports are absolute"
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        for alias in node.names:
            package, _, rest = (prefix + alias.name).partition(".")
            if package == "adaptgrid":
                yield rest.partition(".")[0], deferred
    typing_only = isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
    for child in ast.iter_child_nodes(node):
        yield from imports(child, deferred or typing_only or isinstance(node, ast.FunctionDef))


def imported_by(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for name, deferred in imports(ast.parse(path.read_text(encoding="utf-8"))):
            yield path.name, name, deferred


def test_every_folder_has_a_layer():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(DEPTH)


@pytest.mark.parametrize("folder", sorted(DEPTH))
def test_imports_run_one_way(folder):
    wrong = [
        (file, name)
        for file, name, deferred in imported_by(folder)
        if name not in (folder, "__version__")
        and DEPTH.get(name, 0) <= DEPTH[folder]
        and not (deferred and name in ON_DEMAND)
    ]
    assert not wrong


@pytest.mark.parametrize(("folder", "stranger"), [("grids", "kernels"), ("schemes", "grids")])
def test_layers_that_know_nothing_of_each_other(folder, stranger):
    assert stranger not in {name for _, name, _ in imported_by(folder)}


@pytest.mark.parametrize("module", [ag, ag.kernels, ag.quadrature, ag.examples])
def test_every_public_name_exists_and_explains_itself(module):
    assert all(getattr(module, name).__doc__ for name in module.__all__)
    with pytest.raises(AttributeError):
        module.missing  # noqa: B018


def test_importing_the_package_loads_nothing_heavy():
    script = "import sys, adaptgrid; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT.parent, text=True)
    assert not {"numpy", "scipy", "numba", "matplotlib"} & set(loaded.split())
