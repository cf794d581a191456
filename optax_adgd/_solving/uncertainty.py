"""``uncertainty``: the standard errors of a solution."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adgd._numerics import flat, trees
from optax_adgd._numerics.scalars import first_match
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem import rows
from optax_adgd._problem.inputs import Options, gather
from optax_adgd._problem.objective import Objective
from optax_adgd._problem.problem import Problem, Start
from optax_adgd._problem.residuals import Linearized
from optax_adgd._problem.units import Scaling
from optax_adgd._second_order import covariance
from optax_adgd._second_order.covariance import Errors
from optax_adgd._second_order.products import Products
from optax_adgd._solving.estimates import CAUSES, Flaw, Uncertainty
from optax_adgd._solving.launch import staged
from optax_adgd._solving.solution import Solution
from optax_adgd._staging import chunks, closures, programs

_AT_ONCE = 64  # problems of a batch


def uncertainty(
    fun: Callable[..., Any],
    sol: Solution,
    args: Any = (),
    *,
    in_axes: Any = None,
    absolute_sigma: bool = False,
) -> Uncertainty:
    """The standard errors and the covariance of a solution's parameters.

    For a loss from :func:`squares` they are those of SciPy's ``curve_fit``. Any other loss is
    taken as a negative log-likelihood, summed over the data, and the covariance is the inverse
    of its Hessian. With a mean in place of that sum, the errors are too large by √(rows).

    Args:
        fun: the loss that was minimised.
        sol: its solution, free or in a box.
        args: the further arguments of ``fun``, as in the solve.
        in_axes: for a batch, the ``in_axes`` of :func:`minimize_batch`.
        absolute_sigma: for ``squares``, whether the residuals are already divided by their true
            standard deviations. By default, their scale is estimated from their scatter.

    Returns:
        A pytree, which prints as a table. ``errors`` is a tree like the parameters.
        ``covariance`` and ``correlation`` are matrices in the order of ``ravel_pytree``.
        The error is infinite for a parameter that the data do not determine. It is NaN for one
        on a bound, which the tree ``on_bound`` marks; the other errors are conditional on that.
        All are NaN if the solve failed, or if ``sol`` is not a minimum of ``fun`` with ``args``.

    Example:
        >>> import jax.numpy as jnp, optax_adgd as oa
        >>> loss = oa.squares(lambda mean, y: y - mean)
        >>> y = jnp.array([9.0, 10.0, 12.0, 13.0])
        >>> sol = oa.minimize(loss, 1.0, (y,))
        >>> print(f"{sol.params:.2f} ± {oa.uncertainty(loss, sol, (y,)).errors:.2f}")
        11.00 ± 0.91
    """
    axes = _axes(sol, in_axes)
    options = Options(has_aux=sol.aux is not None)
    problem, objective = gather(fun, Start(sol.params), args, options, axes)
    if any(map(jnp.iscomplexobj, jax.tree.leaves(problem.start.params))):
        raise TypeError(
            "A complex parameter has no single error. Fit its real and imaginary parts as two "
            "real parameters. The residuals may stay complex."
        )
    outcome = rows.marked_tree((sol.success, sol.constraints), axes.x0, "sol")
    if axes.x0 is not None:
        rows.count(problem)  # which refuses unequal sizes
    with jax.default_matmul_precision(objective.precision):
        closures.forget_conversions()
        problem = problem._replace(jacobian=_jacobian(problem, objective))
        # A staged loss has lost its derivative rules, so it serves only where nothing is traced.
        if not closures.is_tracing():
            reusable = staged(problem)
            problem = problem if closures.has_tracers(reusable) else reusable
        return programs.run(_of_all, problem, outcome, bool(absolute_sigma))


def _axes(sol: Solution, in_axes: Any) -> rows.Axes:
    if not isinstance(sol, Solution):
        raise TypeError(
            f"`sol` must be the whole `Solution` from `minimize`, got a {type(sol).__name__}. To "
            "get one for parameters found elsewhere, start `minimize` from them."
        )
    has_other_prox = sol.constraints and sol.constraints.has_other_prox
    if not closures.has_tracers(has_other_prox) and np.any(has_other_prox):
        raise ValueError(f"There are no errors, because {CAUSES[Flaw.PROX]}")
    batch = jnp.shape(sol.status)
    if len(batch) > 1:
        raise ValueError(f"`sol` has the batch shape {batch}. Use `jax.vmap` for all but one axis.")
    if batch and in_axes is None:
        raise ValueError(
            "`sol` is a batch, so pass the `in_axes` of its solve, to say which `args` are "
            "batched. The default of `minimize_batch` is `in_axes=0`."
        )
    if not batch and in_axes is not None:
        raise ValueError("`in_axes` is for a batch, but `sol` is a single solve. Leave it out.")
    return rows.Axes(0, rows.parse(in_axes).args) if batch else rows.Axes()


def _jacobian(problem: Problem, objective: Objective) -> Callable[..., Linearized] | None:
    """In whichever mode the residuals have, if the loss has any."""
    params, arrays = rows.example((problem.start.params, problem.arrays))
    if (residuals := objective.residuals(params, arrays)) is None:
        return None
    return residuals.traced_by_columns(params, arrays) or residuals.by_rows


def _of_all(problem: Problem, outcome: Any, absolute_sigma: bool) -> Uncertainty:
    if not (queue := rows.queue((problem, outcome))):
        return _of_one(problem, outcome, absolute_sigma)
    of_one = functools.partial(_of_one, absolute_sigma=absolute_sigma)
    of_row = jax.jit(lambda row: of_one(*rows.with_row((problem, outcome), row)))
    traced = jax.make_jaxpr(of_row)([array[0] for array in queue]).jaxpr
    at_once = min(chunks.size_that_fits(traced, tuple(jax.local_devices()[:1])), _AT_ONCE)
    return chunks.map_rows(of_row, queue, at_once)


def _of_one(problem: Problem, outcome: Any, absolute_sigma: bool) -> Uncertainty:
    params, (success, constraints) = flat.gathered((problem.start.params, outcome))
    held, has_other_prox = jnp.zeros(flat.size(params), bool), jnp.array(False)
    if constraints is not None:
        held, has_other_prox = flat.ravel(constraints.on_bound) > 0, constraints.has_other_prox
    problem, is_squares = problem._replace(start=Start(params)), problem.jacobian is not None
    if is_squares:
        found = _by_jacobian(problem, held, absolute_sigma)
    else:
        found = _by_hessian(problem, held)
    flaws = [(~success, Flaw.FAILED), (has_other_prox, Flaw.PROX), (~found.is_minimum, Flaw.AWAY)]
    flaw = first_match(*((has, kind.value) for has, kind in flaws), otherwise=jnp.int32(Flaw.NONE))
    return _result(found, params, held, flaw, is_squares)


def _by_jacobian(problem: Problem, held: jax.Array, absolute_sigma: bool) -> Errors:
    params, linearize = problem.start.params, problem.jacobian
    assert linearize is not None

    def jacobian(position: jax.Array, units: jax.Array) -> tuple[jax.Array, jax.Array]:
        point = flat.unravel(position * units, params)
        values, columns, _ = linearize(point, problem.arrays, units)
        return values.astype(units.dtype), jnp.where(held[:, None], 0, columns).astype(units.dtype)

    value = jax.eval_shape(problem.value_and_grad, params)[0]
    eps = trees.epsilon((params, value))
    return covariance.of_squares(jacobian, flat.ravel(params), eps, absolute_sigma)


def _by_hessian(problem: Problem, held: jax.Array) -> Errors:
    params, problem = problem.start.params, problem.with_cost()
    value, _, grads = problem.value_and_grad(params)
    point, grads = flat.ravel(params), jnp.where(held, 0, flat.ravel(grads))

    def hessian(position: jax.Array, units: jax.Array, directions: jax.Array) -> jax.Array:
        scaling = Scaling(units, position, None, None)
        products = Products(problem, scaling, position, params, ~held.all())
        images = products.along_each(jnp.where(held[None], 0, directions), grads * units).images
        return jnp.where(held[None], 0, images)

    eps = trees.epsilon((params, value))
    return covariance.of_likelihood(hessian, point, value.astype(point.dtype), grads, eps)


def _result(
    found: Errors, params: Tree, held: jax.Array, flaw: jax.Array, is_squares: bool
) -> Uncertainty:
    known = (flaw == Flaw.NONE.value) & ~held
    errors = jnp.where(known, found.errors, jnp.nan)
    correlation = jnp.where(known[:, None] & known[None], found.correlation, jnp.nan)
    wide = jax.tree.map(trees.widen, params)
    on_bound = jax.tree.map(lambda flags: flags > 0, flat.unravel(held.astype(errors.dtype), wide))
    return Uncertainty(
        errors=flat.unravel(errors, wide),
        covariance=_covariance(errors, correlation),
        correlation=correlation,
        on_bound=on_bound,
        _params=params,
        _flaw=flaw,
        _is_squares=is_squares,
    )


def _covariance(errors: jax.Array, correlation: jax.Array) -> jax.Array:
    """NaN where the product of two errors is out of range, and would pass for 0 or infinity."""
    outer = errors[:, None] * errors[None]
    is_zero = (errors == 0)[:, None] | (errors == 0)[None]
    in_range = is_zero | ((outer >= jnp.finfo(outer.dtype).tiny) & jnp.isfinite(outer))
    matrix = jnp.where(in_range, outer * correlation, jnp.nan)
    return jnp.where(jnp.diag(jnp.isinf(errors)), jnp.inf, matrix)
