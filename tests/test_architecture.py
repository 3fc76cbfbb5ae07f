"""Imports run one way, and every import counts, also one inside a function or for typing alone."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
# From the bottom up. A module may import from its own entry and from earlier ones.
LAYERS = [
    "_runtime.types",
    "_core",
    "_runtime",
    "_results",
    *(f"operators._{name}" for name in ("base", "matrix", "algebra", "fourier", "transforms")),
    "sketches",
    *(
        f"solvers._{name}"
        for name in (
            "base",
            "evidence",
            "greedy",
            "convex",
            "vamp",
            "auto",
            "analysis",
            "images",
            "spectra",
            "dictionary",
        )
    ),
    "_compat",
    "ensembles",
    "mri",
    "",  # csrec itself
    "diagnostics",
    "plot",
    "estimators",
    "distributed",
]


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {name_of(path): path for path in ROOT.glob("csrec/**/*.py*") if "cache" not in str(path)}
MODULES = {
    name: path.with_suffix(".pyi") if path.suffix == ".pyx" else path
    for name, path in MODULES.items()
}


def imports(path):
    found = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            whole = {f"{node.module}.{alias.name}" for alias in node.names}
            found |= {name if name in MODULES else node.module for name in whole}
    return found & set(MODULES)


GRAPH = {name: imports(path) for name, path in MODULES.items()}


def layer(module):
    inner = module.removeprefix("csrec").removeprefix(".")
    places = [i for i, name in enumerate(LAYERS) if f"{inner}.".startswith(f"{name}.")]
    assert places, f"{module} belongs to no layer"
    return places[0]


def test_there_is_no_cycle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) > 100


@pytest.mark.parametrize("module", sorted(name for name in GRAPH if GRAPH[name]))
def test_no_import_goes_upwards(module):
    assert [other for other in GRAPH[module] if layer(other) > layer(module)] == []
    if module.startswith("csrec.solvers"):
        assert not [other for other in GRAPH[module] if other.startswith("csrec.sketches")]
