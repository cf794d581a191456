"""The loss and the prox with which ``minimize`` is called on a generated convex problem."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

import optax_adgd as oa
from experiments.benchmarks import generated


def convex_loss(w: jax.Array, index: Any, features: Any, targets: Any, ridge: Any) -> jax.Array:
    """The index is traced, so that all losses share one program."""
    fit = jax.lax.switch(index, generated.terms(jnp), features @ w, targets)
    return fit.mean() + ridge / 2 * w @ w


def prox_of(operator: str) -> Any:
    if operator in generated.BOUNDS:
        return oa.prox.box(*generated.BOUNDS[operator])
    ball = oa.prox.constraint(optax.projections.projection_l2_ball)
    return {"free": None, "lasso": oa.prox.l1(generated.STRENGTH), "ball": ball}[operator]
