"""Imports point down the list of layers, never up or across."""

import ast
from pathlib import Path

import pytest

import xr_objmap

ROOT = Path(xr_objmap.__file__).parent
#: From the bottom up. Packages on one line do not import each other.
LAYERS = [
    ("exceptions",),
    ("numerics",),
    ("kernels",),
    ("model", "solvers"),
    ("progress",),
    ("cf", "fitting"),
    ("formats",),
    ("data",),
    ("analysis",),
    ("streaming",),
    ("verbs", "profiles", "reconstruction", "assimilation"),
    ("plot", "tutorial"),
    ("accessor",),
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
#: Libraries, and the lowest package that may use each.
LIBRARIES = {"pint": "model", "dask": "solvers", "xarray": "cf", "pandas": "cf", "matplotlib": "plot"}


def imported(path):
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (LIBRARIES.get(alias.name.split(".")[0]) for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield LIBRARIES.get(node.module.split(".")[0])
        elif isinstance(node, ast.ImportFrom):
            inner = (
                *package[: len(package) - node.level + 1],
                *(node.module or node.names[0].name).split("."),
            )
            yield inner[0]


@pytest.mark.parametrize("layer", HEIGHT)
def test_a_layer_imports_nothing_above_or_beside_it(layer):
    paths = [*ROOT.glob(f"{layer}.py"), *ROOT.glob(f"{layer}/**/*.py")]
    assert paths
    barred = {name for name in HEIGHT if HEIGHT[name] >= HEIGHT[layer]} - {layer}
    assert [(path.name, name) for path in paths for name in imported(path) if name in barred] == []


def test_every_package_has_a_layer():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} <= set(HEIGHT)
