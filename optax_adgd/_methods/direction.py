"""The default direction of ``adapt``: Muon on hidden matrices, and Adam on all else."""

import math
from typing import Any

import jax
import numpy as np
import optax
from optax.contrib import MuonDimensionNumbers

from optax_adgd._numerics.trees import Tree

ADAM_RMS = 0.2  # about the size of an entry of Adam's update, to which Muon's is matched
_NARROW = 16  # a matrix with a shorter side is a head or an input layer, not a hidden one


def muon(learning_rate: Any = 1.0) -> optax.GradientTransformation:
    return optax.contrib.muon(
        learning_rate, consistent_rms=ADAM_RMS, muon_weight_dimension_numbers=_matrices
    )


def _matrices(params: Tree) -> Tree:
    return jax.tree.map_with_path(lambda path, leaf: as_matrix(path, np.shape(leaf)), params)


def as_matrix(path: Any, shape: tuple[int, ...]) -> MuonDimensionNumbers | None:
    """How to read a leaf as a matrix, or ``None`` to leave it to Adam.

    Libraries order the axes of convolutions and attention differently. In all of them, the cut
    between inputs and outputs is usually the one that gives the squarest matrix.
    """
    if len(shape) < 2 or "embed" in jax.tree_util.keystr(path).lower():
        return None
    shorter_side = lambda cut: min(math.prod(shape[:cut]), math.prod(shape[cut:]))
    cut = max(range(1, len(shape)), key=shorter_side)
    axes = tuple(range(len(shape)))
    return MuonDimensionNumbers(axes[:cut], axes[cut:]) if shorter_side(cut) >= _NARROW else None
