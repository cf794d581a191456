"""SciPy's robust objectives: ``Σ c² ρ((r / c)²)``, where ``c`` is the scale."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class _Formulas(NamedTuple):
    """``ψ`` is half the derivative of a residual's term, so for least squares it is ``r``."""

    term: Callable[..., jax.Array]  # of r and c
    weight: Callable[..., jax.Array]  # ψ / r, of r / c
    slope: Callable[..., jax.Array]  # ψ', of the weight


def _huber(r: jax.Array, c: jax.Array) -> jax.Array:
    inner = jnp.clip(r, -c, c)
    return inner * (2 * r - inner)


def _soft_l1(r: jax.Array, c: jax.Array) -> jax.Array:
    return r * (2 * r / (1 + jnp.hypot(1, r / c)))


def _cauchy(r: jax.Array, c: jax.Array) -> jax.Array:
    ratio = jnp.square(r / c)  # which underflows if the scale is huge
    return jnp.where(ratio < jnp.finfo(ratio.dtype).eps, r * r, c * (c * jnp.log1p(ratio)))


KINDS = {
    "huber": _Formulas(_huber, lambda u: 1 / jnp.maximum(abs(u), 1), jnp.floor),
    "soft_l1": _Formulas(_soft_l1, lambda u: 1 / jnp.hypot(1, u), lambda w: w**3),
    "cauchy": _Formulas(_cauchy, lambda u: 1 / (1 + u * u), lambda w: w * (2 * w - 1)),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Robust:
    scale: Any
    kind: str = dataclasses.field(metadata={"static": True})

    def terms(self, residuals: jax.Array) -> jax.Array:
        """Of real residuals. They are NaN unless the scale is positive."""
        scale = jnp.where(self.scale > 0, self.scale, jnp.nan).astype(residuals.dtype)
        return KINDS[self.kind].term(residuals, scale)

    def weights_and_slopes(self, residuals: jax.Array) -> tuple[jax.Array, jax.Array]:
        weights = KINDS[self.kind].weight(residuals / self.scale.astype(residuals.dtype))
        return weights, KINDS[self.kind].slope(weights)

    def times(self, factor: jax.Array) -> "Robust":
        """For residuals that are multiplied by this."""
        return Robust(self.scale * factor, self.kind)
