"""Standard errors at one minimum, from the residuals' Jacobian or from the Hessian.

Either gives a ``Spectrum`` of the information matrix, scaled to a unit diagonal so that units do
not matter. Only eigenvalues that stand clear of rounding are inverted.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._numerics.norms import norms
from optax_adgd._numerics.reductions import product
from optax_adgd._numerics.scalars import representable
from optax_adgd._second_order.accuracy import Rounding

_TRUST = 0.01  # the relative error that an eigenvalue may have, or a variance for those left out
_SINGULAR_ULPS = 10  # times √n: a singular value of J, with unit columns, that may be rounding
_NEAR, _ARRIVED = 0.1, 0.01  # standard errors, from the minimum

# At a position and in some units: the residuals, and ``Jᵀ``.
Jacobian = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]
# At a position and in some units: the Hessian's products with a stack of directions.
Hessian = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]


class Spectrum(NamedTuple):
    """The information matrix is ``S⁻¹ V diag(values) Vᵀ S⁻¹``."""

    scales: jax.Array  # the diagonal of S
    values: jax.Array
    vectors: jax.Array  # V
    floor: float  # the rounding error of the values
    trusted: jax.Array
    is_minimum: jax.Array


class Errors(NamedTuple):
    errors: jax.Array  # infinite where the data do not determine a parameter
    correlation: jax.Array
    is_minimum: jax.Array


def of_squares(jacobian: Jacobian, params: jax.Array, eps: float, absolute_sigma: bool) -> Errors:
    """``s² (Jᵀ J)⁻¹``, after one more Gauss-Newton step if the solve has stopped a little short.

    In an ill-conditioned fit, the errors change noticeably within a tenth of an error.
    """
    units = _sizes(params)

    def measure(carry: tuple[jax.Array, Errors, jax.Array]) -> tuple[jax.Array, Errors, jax.Array]:
        position, _, passes_left = carry
        residuals, columns = jacobian(position, units)
        found, step = _by_singular_values(residuals, columns, position, eps, absolute_sigma)
        is_short = found.is_minimum & jnp.any(jnp.abs(step) > _ARRIVED * found.errors)
        return position + step, found, jnp.where(is_short, passes_left - 1, 0)

    blank = Errors(params, jnp.diag(params), jnp.array(False))
    first = params / units, blank, jnp.int32(2)
    _, found, _ = jax.lax.while_loop(lambda carry: carry[2] > 0, measure, first)
    return found._replace(errors=units * found.errors)


def _by_singular_values(
    residuals: jax.Array, columns: jax.Array, position: jax.Array, eps: float, absolute_sigma: bool
) -> tuple[Errors, jax.Array]:
    """The errors and Gauss-Newton's step, in the units of ``position``."""
    size, lengths = len(columns), jax.vmap(lambda column: norms(column)[0])(columns)
    lengths = jnp.where(lengths > 0, lengths, 1)
    scaled = columns / lengths[:, None]
    padded = jnp.pad(scaled, [(0, 0), (0, max(size - len(residuals), 0))])
    vectors, singular, _ = jnp.linalg.svd(padded, full_matrices=False)
    values, floor = singular**2, size * (_SINGULAR_ULPS * eps) ** 2
    trusted = _TRUST * values > floor

    # A residual that is 0 whatever the parameters has been masked out, and is no observation.
    observations = jnp.sum((residuals != 0) | (columns != 0).any(0))
    freedom, length = (observations - trusted.sum()).astype(values.dtype), norms(residuals)[0]
    sigma = 1.0 if absolute_sigma else jnp.where(freedom > 0, length / jnp.sqrt(freedom), jnp.inf)

    slopes = product(product(scaled, residuals), vectors)
    heading = jnp.where(trusted, -slopes / values, 0)
    rounding = Rounding(eps, length**2, 2 * jnp.sum((lengths * position) ** 2))
    is_minimum = _is_negligible(-jnp.sum(heading * slopes), sigma**2, rounding)
    found = _inverted(Spectrum(1 / lengths, values, vectors, floor, trusted, is_minimum))
    is_finite = jnp.isfinite(found.errors)  # even beside a sigma of 0
    errors = jnp.where(is_finite, sigma * found.errors, found.errors)
    return found._replace(errors=errors), product(vectors, heading) / lengths


def of_likelihood(
    hessian: Hessian, params: jax.Array, value: jax.Array, grads: jax.Array, eps: float
) -> Errors:
    """``H⁻¹``. An eigenvalue counts only if it is found again after a Newton step.

    That exposes one that is rounding, and one that only the distance from a valley's floor causes.
    """
    identity = jnp.eye(len(params), dtype=params.dtype)
    units = _units(hessian, params, identity)
    matrix = hessian(params / units, units, identity)
    diagonal = jnp.abs(jnp.diag(matrix))
    scales = jnp.where(diagonal > 0, jax.lax.rsqrt(representable(diagonal)), 1)
    values, vectors = jnp.linalg.eigh(scales[:, None] * matrix * scales[None])
    floor = len(params) ** 0.5 * eps
    is_clear = _TRUST * jnp.abs(values) > floor

    directions = vectors.T * scales[None]
    slopes = product(directions, grads * units)
    heading = jnp.where(is_clear, -slopes / jnp.abs(values), 0)
    images = hessian(params / units + product(heading, directions), units, directions)
    trusted = is_clear & (jnp.abs((images * directions).sum(1) - values) < _TRUST * jnp.abs(values))

    rounding = Rounding(eps, jnp.abs(value), jnp.sum(diagonal * (params / units) ** 2))
    is_minimum = _is_negligible(-jnp.sum(heading * slopes) / 2, 0.5, rounding)
    is_minimum &= jnp.isfinite(values).all() & ~jnp.any(trusted & (values < 0))
    return _inverted(Spectrum(units * scales, values, vectors, floor, trusted, is_minimum))


def _sizes(params: jax.Array) -> jax.Array:
    return jnp.where(params == 0, 1, representable(jnp.abs(params)))


def _units(hessian: Hessian, params: jax.Array, identity: jax.Array) -> jax.Array:
    """Each parameter's size, or its error given the others if that is more. It may be near 0."""
    sizes = _sizes(params)
    scaled_diagonal = jnp.abs(jnp.diag(hessian(params / sizes, sizes, identity)))
    widened = sizes * jax.lax.rsqrt(representable(jnp.minimum(scaled_diagonal, 1)))
    return jnp.where(scaled_diagonal > 0, widened, jnp.maximum(sizes, 1))


def _is_negligible(
    gain: jax.Array, of_one_error: jax.Array | float, rounding: Rounding
) -> jax.Array:
    """Whether Newton's step gains no more than a solve may leave, or than the errors make moot."""
    return gain <= _NEAR**2 * of_one_error + rounding.slack + rounding.first_order_target.gain


def _inverted(spectrum: Spectrum) -> Errors:
    """A parameter is not determined if the directions left out would add to its variance."""
    weighted = (
        spectrum.vectors
        * jax.lax.rsqrt(jnp.maximum(jnp.abs(spectrum.values), spectrum.floor))[None]
    )
    root = jnp.where(spectrum.trusted[None], weighted, 0)
    variances, left_out = jnp.sum(root**2, 1), jnp.sum((weighted - root) ** 2, 1)
    determined = left_out < _TRUST * variances
    root = jnp.where(determined[:, None], root * jax.lax.rsqrt(variances)[:, None], jnp.nan)
    errors = jnp.where(determined, spectrum.scales * jnp.sqrt(variances), jnp.inf)
    return Errors(errors, product(root, root.T), spectrum.is_minimum)
