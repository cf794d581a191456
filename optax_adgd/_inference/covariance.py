"""Standard errors at one minimum, from the residuals' Jacobian or from the Hessian.

Either gives a ``Spectrum`` of the information matrix, scaled to a unit diagonal so that units do
not matter. Only eigenvalues that stand clear of rounding are inverted. The arrays are NumPy's or
JAX's, laid out as in ``arrays``.
"""

from collections.abc import Callable
from typing import NamedTuple

from optax_adgd._numerics import arrays
from optax_adgd._numerics.arrays import Array, dot, namespace, times, transposed
from optax_adgd._numerics.scalars import representable
from optax_adgd._second_order.accuracy import Rounding

_TRUST = 0.01  # the relative error that an eigenvalue may have, or a variance for those left out
_SINGULAR_ULPS = 10  # times √n: a singular value of J, with unit columns, that may be rounding
_NEAR, _ARRIVED = 0.1, 0.01  # standard errors, from the minimum

# For the problems at an index, at a position and in some units: the residuals and ``Jᵀ``. The
# problems lie along their first axis, as LAPACK needs them.
Jacobian = Callable[[Array, Array, Array], tuple[Array, Array]]
# At a position and in some units: the Hessian's products with the rows of a matrix.
Hessian = Callable[[Array, Array, Array], Array]


class Spectrum(NamedTuple):
    """The information matrix is ``S⁻¹ V diag(values) Vᵀ S⁻¹``."""

    scales: Array  # the diagonal of S
    values: Array
    vectors: Array  # V
    floor: float  # the rounding error of the values
    trusted: Array
    is_minimum: Array


class Errors(NamedTuple):
    errors: Array  # infinite where the data do not determine a parameter
    correlation: Array
    is_minimum: Array


class _Pass(NamedTuple):
    index: Array
    position: Array
    units: Array
    found: Errors
    left: Array  # the passes that may follow


def of_squares(jacobian: Jacobian, params: Array, eps: float, absolute_sigma: bool) -> Errors:
    """``s² (Jᵀ J)⁻¹``, after one more Gauss-Newton step if the solve has stopped a little short.

    In an ill-conditioned fit, the errors change noticeably within a tenth of an error.
    """
    xp, units = namespace(params), _sizes(params)

    def measure(old: _Pass) -> _Pass:
        residuals, columns = jacobian(old.index, old.position, old.units)
        found, step = _by_singular_values(residuals, columns, old.position, eps, absolute_sigma)
        is_short = found.is_minimum & (abs(step) > _ARRIVED * found.errors).any(0)
        left = xp.where(is_short, old.left - 1, 0)
        return old._replace(position=old.position + step, found=found, left=left)

    index = xp.arange(params.shape[-1], dtype=xp.int32)
    blank = Errors(params, arrays.diagonal_matrix(params), index < 0)
    first = _Pass(index, params / units, units, blank, xp.full_like(index, 2))
    found = arrays.while_loop(lambda last: last.left > 0, measure, first).found
    return found._replace(errors=units * found.errors)


def _by_singular_values(
    residuals: Array, columns: Array, position: Array, eps: float, absolute_sigma: bool
) -> tuple[Errors, Array]:
    """The errors and Gauss-Newton's step, in the units of ``position``."""
    xp, (_, size, count), lengths = namespace(columns), columns.shape, arrays.norm(columns, -1)
    lengths = xp.where(lengths > 0, lengths, 1)
    scaled = columns / lengths[..., None]
    triangle = xp.linalg.qr(scaled.mT, mode="r")  # which has the same singular values
    triangle = xp.pad(_finite(triangle), [(0, 0), (0, max(size - count, 0)), (0, 0)])
    vectors, singular, _ = xp.linalg.svd(triangle.mT)
    vectors, values, lengths = xp.moveaxis(vectors, 0, -1), singular.T**2, lengths.T
    floor = size * (_SINGULAR_ULPS * eps) ** 2
    trusted = _TRUST * values > floor

    # A residual that is 0 whatever the parameters has been masked out, and is no observation.
    observations = ((residuals != 0) | (columns != 0).any(1)).sum(1)
    freedom, length = (
        (observations - trusted.sum(0)).astype(values.dtype),
        arrays.norm(residuals, -1),
    )
    sigma = 1.0 if absolute_sigma else xp.where(freedom > 0, length / xp.sqrt(freedom), xp.inf)

    slopes = times(transposed(vectors), arrays.matmul(scaled, residuals[..., None])[..., 0].T)
    heading = xp.where(trusted, -slopes / values, 0)
    rounding = Rounding(eps, length**2, 2 * ((lengths * position) ** 2).sum(0))
    is_minimum = _is_negligible(-dot(heading, slopes), sigma**2, rounding)
    found = _inverted(Spectrum(1 / lengths, values, vectors, floor, trusted, is_minimum))
    is_finite = xp.isfinite(found.errors)  # even beside a sigma of 0
    errors = xp.where(is_finite, sigma * found.errors, found.errors)
    return found._replace(errors=errors), times(vectors, heading) / lengths


def of_likelihood(
    hessian: Hessian, params: Array, value: Array, grads: Array, eps: float
) -> Errors:
    """``H⁻¹``. An eigenvalue counts only if it is found again after a Newton step.

    That exposes one that is rounding, and one that only the distance from a valley's floor causes.
    """
    xp = namespace(params)
    identity = arrays.diagonal_matrix(xp.ones_like(params))
    units = _units(hessian, params, identity)
    matrix = hessian(params / units, units, identity)
    diagonal = abs(arrays.diagonal(matrix))
    scales = xp.where(diagonal > 0, 1 / xp.sqrt(representable(diagonal)), 1)
    scaled = scales[:, None] * (matrix + transposed(matrix)) / 2 * scales
    values, vectors = (
        xp.moveaxis(part, 0, -1) for part in xp.linalg.eigh(xp.moveaxis(_finite(scaled), -1, 0))
    )
    floor = len(params) ** 0.5 * eps
    is_clear = _TRUST * abs(values) > floor

    directions = transposed(vectors) * scales
    slopes = times(directions, grads * units)
    heading = xp.where(is_clear, -slopes / abs(values), 0)
    images = hessian(params / units + times(transposed(directions), heading), units, directions)
    trusted = is_clear & (abs((images * directions).sum(1) - values) < _TRUST * abs(values))

    rounding = Rounding(eps, abs(value), dot(diagonal, (params / units) ** 2))
    is_minimum = _is_negligible(-dot(heading, slopes) / 2, 0.5, rounding)
    is_minimum &= xp.isfinite(scaled).all((0, 1)) & ~(trusted & (values < 0)).any(0)
    return _inverted(Spectrum(units * scales, values, vectors, floor, trusted, is_minimum))


def _finite(matrix: Array) -> Array:
    """NumPy's factorizations would raise an error for the whole batch."""
    xp = namespace(matrix)
    return xp.where(xp.isfinite(matrix), matrix, 0)


def _sizes(params: Array) -> Array:
    return namespace(params).where(params == 0, 1, representable(abs(params)))


def _units(hessian: Hessian, params: Array, identity: Array) -> Array:
    """Each parameter's size, or its error given the others if that is more. It may be near 0."""
    xp, sizes = namespace(params), _sizes(params)
    scaled_diagonal = abs(arrays.diagonal(hessian(params / sizes, sizes, identity)))
    widened = sizes / xp.sqrt(representable(xp.minimum(scaled_diagonal, 1)))
    return xp.where(scaled_diagonal > 0, widened, xp.maximum(sizes, 1))


def _is_negligible(gain: Array, of_one_error: Array, rounding: Rounding) -> Array:
    """Whether Newton's step gains no more than a solve may leave, or than the errors make moot."""
    return gain <= _NEAR**2 * of_one_error + rounding.slack + rounding.first_order_target.gain


def _inverted(spectrum: Spectrum) -> Errors:
    """A parameter is not determined if the directions left out would add to its variance."""
    xp = namespace(spectrum.values)
    weighted = spectrum.vectors / xp.sqrt(xp.maximum(abs(spectrum.values), spectrum.floor))
    root = xp.where(spectrum.trusted, weighted, 0)
    variances, left_out = (root**2).sum(1), ((weighted - root) ** 2).sum(1)
    determined = left_out < _TRUST * variances
    root = xp.where(determined[:, None], root / xp.sqrt(variances)[:, None], xp.nan)
    errors = xp.where(determined, spectrum.scales * xp.sqrt(variances), xp.inf)
    return Errors(errors, arrays.product(root, transposed(root)), spectrum.is_minimum)
