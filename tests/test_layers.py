"""Imports point down the list of layers, never up."""

import ast
from pathlib import Path

import pytest

import xr_objmap

ROOT = Path(xr_objmap.__file__).parent
LAYERS = [
    "problems",
    "numerics",
    "model",
    "tiles",
    "fitting",
    "labelled",
    "verbs",
    "plot",
    "tutorial",
    "accessor",
]
#: Libraries, and the lowest layer that may use each.
LIBRARIES = {
    "pint": "model",
    "dask": "tiles",
    "xarray": "labelled",
    "pandas": "labelled",
    "matplotlib": "plot",
}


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


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_nothing_above_it(layer):
    paths = [*ROOT.glob(f"{layer}.py"), *ROOT.glob(f"{layer}/**/*.py")]
    assert paths
    above = LAYERS[LAYERS.index(layer) + 1 :]
    assert [(path.name, name) for path in paths for name in imported(path) if name in above] == []
