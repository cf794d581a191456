"""The layout that docs/development.md describes."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "optax_adgd"
LAYERS = [
    "_rules",
    "_plots",
    "_numerics",
    "_staging",
    "_curvature",
    "_methods",
    "prox",
    "_problem",
    "_second_order",
    "results",
    "_quick",
    "_careful",
    "_solving",
    "_inference",
    "_training",
]
RESULTS = {"solution", "history", "culprits"}  # which stay in _solving, where pickles look
MODULES = [path for path in sorted(PACKAGE.rglob("*.py")) if path.name != "__init__.py"]


def layer_of(folder, module=None, *_):
    return "results" if folder == "_solving" and module in RESULTS else folder


def imported_layers(path):
    for node in ast.parse(path.read_text()).body:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("optax_adgd"):
            yield from (layer_of(*node.module.split(".")[1:], alias.name) for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    own = [p for p in MODULES if layer_of(*p.relative_to(PACKAGE).with_suffix("").parts) == layer]
    last = "prox" if layer == "_training" else layer
    allowed = {*LAYERS[: LAYERS.index(last) + 1], layer}
    assert own and {name for path in own for name in imported_layers(path)} <= allowed


def test_only_numerics_works_around_xla():
    marks = "optimization_barrier", "lax.reduce(", "bitcast_convert_type", "XLA"
    found = {path.parent.name for path in MODULES if any(map(path.read_text().__contains__, marks))}
    assert found == {"_numerics"}
