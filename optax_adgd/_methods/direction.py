"""The direction of ``adapt``: its default, and what it asks of any other."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from optax.contrib import MuonDimensionNumbers

from optax_adgd._numerics.trees import Tree

ADAM_RMS = 0.2  # about the size of an entry of Adam's update, to which Muon's is matched
_NARROW = 16  # a matrix with a shorter side is a head or an input layer, not a hidden one

UPHILL = (
    "The `base` of adapt has the wrong sign: it points uphill, as `optax.scale_by_adam()` does. "
    "Use a whole optimizer, such as `optax.adam(1.0)` or `optax.chain(base, optax.scale(-1))`."
)
NO_MOMENTUM = (
    "Without `grad_fn`, adapt finds its rate from the momentum of `base`, and this `base` has "
    "none. Add some, as in `optax.sgd(1.0, momentum=0.9)` or `optax.chain(base, optax.ema(0.9))`, "
    "or pass `grad_fn` to `update`."
)


def muon(learning_rate: Any = 1.0) -> optax.GradientTransformation:
    """Muon on hidden matrices, and Adam on all else."""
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


def check(base: Any) -> None:
    """Tries the base on a small matrix. What that cannot show, ``diagnose`` reports later."""
    try:
        with jax.numpy_dtype_promotion("standard"):
            trial = jax.jit(lambda: _slopes_on_a_ramp(base)).lower().compile()
        pushed, coasted = map(float, trial())
    except Exception:  # it needs the real tree or extra arguments, or its numbers are traced
        return
    if pushed > 0:
        raise ValueError(UPHILL)
    if pushed < 0 and coasted == 0:
        raise ValueError(NO_MOMENTUM)


def _slopes_on_a_ramp(base: Any) -> tuple[jax.Array, jax.Array]:
    """The sums of the update for a gradient of ones, and of the next for one of zeros."""
    ones, zeros = jnp.ones((2, 2)), jnp.zeros((2, 2))
    _, state = base.update(ones, base.init(zeros), zeros)  # a warm-up starts with no step
    pushed, state = base.update(ones, state, zeros)
    return pushed.sum(), base.update(zeros, state, zeros)[0].sum()
