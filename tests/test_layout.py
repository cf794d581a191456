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
    "_solving",
    "_training",
]
MODULES = [path for path in sorted(PACKAGE.rglob("*.py")) if path.name != "__init__.py"]


def imported_layers(path):
    for node in ast.parse(path.read_text()).body:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("optax_adgd"):
            yield from node.module.split(".")[1:2] or [alias.name for alias in node.names]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    own = [path for path in MODULES if path.relative_to(PACKAGE).parts[0] in (layer, f"{layer}.py")]
    allowed = set(LAYERS[: LAYERS.index(layer) + 1]) - (
        {"_problem", "_second_order", "_solving"} if layer == "_training" else set()
    )
    assert own and {name for path in own for name in imported_layers(path)} <= allowed


def test_only_numerics_works_around_xla():
    marks = "optimization_barrier", "lax.reduce(", "bitcast_convert_type", "XLA"
    found = {path.parent.name for path in MODULES if any(map(path.read_text().__contains__, marks))}
    assert found == {"_numerics"}
