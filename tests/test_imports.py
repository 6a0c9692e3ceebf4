"""The shape of the package: its layers and its public names."""

import ast
import dataclasses
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import adaptgrid as ag
from adaptgrid.solver.solution import Stats
from adaptgrid.studies.run import Run
from adaptgrid.studies.study import Study

ROOT = Path(ag.__file__).parent

#: Each of these holds all of one method.
METHODS = {"sparse_grid"} | {
    f"methods.{path.parent.name}" for path in ROOT.glob("methods/*/__init__.py")
}

#: A folder may import those of its own row and of the rows below it.
LAYERS = [
    {"cli", "studies", "examples"},
    {"solver"},
    {"storage"},
    METHODS | {"methods"},
    {"elements"},
    {"stepping"},
    {"integrals"},
    {"survey"},
    {"problem"},
    {"kernels", "quadrature"},
    {"plotting"},
    {"grids"},
    {"numerics"},
]
DEPTH = {folder: depth for depth, layer in enumerate(LAYERS) for folder in layer}

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("*/**/*.py")
}


def imports(source):
    """Yield the package's modules that a file imports: at its top, in functions or for typing."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, _, name = (prefix + alias.name).partition(".")
                if package == "adaptgrid" and name != "__version__":
                    # A public name from the top of the package would hide its layer.
                    assert name.partition(".")[0] in DEPTH, f"import {name} from its module"
                    yield name if name in MODULES else name.rpartition(".")[0]


@pytest.fixture(scope="module")
def graph():
    return {name: set(imports(path.read_text(encoding="utf-8"))) for name, path in MODULES.items()}


def folder(module):
    return ".".join(module.split(".")[: 2 if module.startswith("methods.") else 1])


def cycle(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_lazy_imports_and_cycles_are_seen():
    source = (
        "def f():\n from adaptgrid.solver import solve\nif TYPE_CHECKING:\n import adaptgrid.cli"
    )
    assert set(imports(source)) == {"solver.solve", "cli"}
    assert cycle({"a": {"b"}, "b": {"a"}})


def test_every_folder_has_a_layer():
    assert set(map(folder, MODULES)) == set(DEPTH)


def test_no_method_imports_another(graph):
    pairs = {(folder(module), folder(used)) for module in graph for used in graph[module]}
    assert not {(a, b) for a, b in pairs if a != b and {a, b} <= METHODS}


def test_an_accelerator_is_known_only_to_the_table_and_to_stored_snapshots(graph):
    users = {
        module
        for module in graph
        for used in graph[module]
        if used.startswith("methods.") and folder(used) != folder(module)
    }
    assert users == {"solver.table", "storage.snapshots"}


def test_imports_never_run_upwards(graph):
    pairs = ((module, used) for module in graph for used in graph[module])
    assert not [(a, b) for a, b in pairs if DEPTH[folder(b)] < DEPTH[folder(a)]]


def test_no_folders_import_each_other(graph):
    folders = {name: set() for name in DEPTH}
    for module, used in graph.items():
        folders[folder(module)] |= set(map(folder, used)) - {folder(module)}
    assert not cycle(folders)


def test_no_modules_import_each_other(graph):
    assert not cycle(graph)


def test_only_the_command_line_imports_by_a_computed_name():
    computed = re.compile("import_module|__import__")
    found = [name for name, path in MODULES.items() if computed.search(path.read_text("utf-8"))]
    assert found == ["cli"]


PUBLIC = {
    name: getattr(module, name)
    for module in (ag, ag.kernels, ag.quadrature, ag.examples)
    for name in module.__all__
    if callable(getattr(module, name))
}

#: Users are handed these and do not make them, so their constructors are private.
RESULTS = (ag.Solution, ag.SparseGrid, ag.Equation)


def undocumented(thing, arguments=True):
    """Return the arguments that a docstring leaves out, or all if there is no docstring."""
    text = thing.__doc__ or ""
    # A dataclass without a docstring is given its signature as one.
    if not text or text.startswith(f"{thing.__name__}("):
        return ["the docstring"]
    if not arguments:
        return []
    names = (name for name in inspect.signature(thing).parameters if name not in ("self", "cls"))
    return [n for n in names if n[0] != "_" and not re.search(rf"(?<!\w){n}(?!\w)", text)]


def test_a_missing_docstring_or_argument_is_seen():
    kind = dataclasses.make_dataclass("Pair", ["first", "second"])
    assert undocumented(kind) == ["the docstring"]
    kind.__doc__ = "The `first` of two, in seconds."
    assert undocumented(kind) == ["second"]


def test_every_public_name_and_method_has_a_docstring_that_gives_its_arguments():
    missing = {}
    for name, thing in (PUBLIC | {"Study": Study, "Run": Run, "Stats": Stats}).items():
        if not isinstance(thing, type):
            missing[name] = undocumented(thing)
            continue
        made = not (thing in RESULTS or issubclass(thing, Exception))
        missing[name] = undocumented(thing, made and not getattr(thing, "_is_protocol", False))
        # Grids, schemes and rules have methods for the solver to call, not for users.
        for member in vars(thing) if thing in (*RESULTS, ag.Kernel, ag.Scheme, Study) else ():
            method = getattr(thing, member)
            if inspect.isroutine(method) and (member[0] != "_" or member == "__call__"):
                missing[f"{name}.{member}"] = undocumented(method)
    assert not {name: arguments for name, arguments in missing.items() if arguments}


@pytest.mark.parametrize("module", [ag, ag.kernels, ag.quadrature, ag.examples])
def test_every_public_name_exists_and_no_other(module):
    assert all(hasattr(module, name) for name in module.__all__)
    assert not hasattr(module, "missing")


def test_importing_the_package_loads_nothing_heavy():
    script = "import sys, adaptgrid; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT.parent, text=True)
    assert not {"numpy", "scipy", "numba", "matplotlib"} & set(loaded.split())
