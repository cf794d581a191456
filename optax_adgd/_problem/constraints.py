"""A caller's constraints as one vector, and the augmented Lagrangian that holds them.

With a multiplier λ and a weight w for each entry of ``l <= g <= u``, that is ``f + ‖r‖² / 2``,
where ``r = √w (z - clip(z, l, u))`` and ``z = g + λ / w`` (Nocedal and Wright, 17.4).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_adgd._methods.spreading import normalised, spread
from optax_adgd._numerics import flat, trees
from optax_adgd._numerics.arrays import Array
from optax_adgd._numerics.sparse import sparse
from optax_adgd._numerics.sparse_formats import is_scipy
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem import columns, rows, squares
from optax_adgd._problem.objective import Derived, Objective
from optax_adgd._problem.residuals import residuals_of
from optax_adgd._staging import advice, closures

_NOT_JAX = (
    "A constraint is traced by JAX, so write it with `jax.numpy`. The function of a `Constraint` "
    "takes `(params, *args)`, and that of SciPy's `NonlinearConstraint` one flat vector."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """``lower <= g(params, *args) <= upper``, for the ``constraints`` of :func:`minimize`.

    Args:
        g: takes the arguments of the loss, and returns a real array or a pytree of them.
        lower: a number, or an array or a tree like the result of ``g``. ``None`` is no bound.
        upper: likewise. Equal bounds make an equality.

    Example:
        >>> import jax.numpy as jnp, optax_adgd as oa
        >>> budget = oa.Constraint(jnp.sum, 1.0, 1.0)
        >>> sol = oa.minimize(lambda x: x @ x, jnp.ones(4), constraints=[budget])
        >>> print(sol.params.round(3), f"{sol.multipliers[0]:.3f}")
        [0.25 0.25 0.25 0.25] -0.500
    """

    g: Callable[..., Tree] = dataclasses.field(metadata={"static": True})
    lower: Any = None
    upper: Any = None


def is_constraint(node: Any) -> bool:
    return isinstance(node, Constraint)


def _standard(given: Any) -> Constraint:
    """SciPy's classes are known by their attributes, since ``scipy.optimize`` is slow to import."""
    if isinstance(given, Constraint) and callable(given.g):
        if given.lower is None and given.upper is None:
            raise ValueError("A `Constraint` needs `lower`, `upper` or both.")
        return given
    if not (hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun"))):
        raise TypeError(
            "`constraints` takes `Constraint(g, lower, upper)` with a function `g`, and SciPy's "
            f"`LinearConstraint` and `NonlinearConstraint`, but holds {given!r}. For SciPy's dict "
            'of type "eq", write `Constraint(g, 0, 0)`, and for "ineq", `Constraint(g, 0)`. Pass '
            "bounds as `prox=box(lower, upper)`."
        )
    if np.any(given.keep_feasible):
        raise ValueError("`keep_feasible` is not supported. Only a `prox` holds at every step.")
    if hasattr(given, "fun"):
        of_vector = lambda params, *_: jnp.atleast_1d(jnp.asarray(given.fun(flat.ravel(params))))
        return Constraint(of_vector, given.lb, given.ub)
    matrix = sparse(given.A) if is_scipy(given.A) else np.array(given.A)
    return Constraint(lambda params, *_: matrix @ flat.ravel(params), given.lb, given.ub)


class Outputs(NamedTuple):
    """The auxiliary output of the augmented Lagrangian."""

    aux: Any  # the loss's own
    value: jax.Array  # f
    entries: jax.Array  # g
    bounds: jax.Array  # those that are active, and 0 for the rest
    violations: jax.Array
    residuals: jax.Array  # r, which is the next λ / √w


class Augmented(Derived):
    """Its last two arrays are ``λ / √w`` and ``√w``."""

    def __init__(self, loss: Objective, given: Any, params: Tree, arrays: list[Any]) -> None:
        super().__init__(loss)
        self._constraints = jax.tree.map(_standard, given, is_leaf=is_constraint)
        example = rows.example((params, arrays))
        if flat.size(example[0]) != trees.size(example[0]):
            raise TypeError(
                "`constraints` need real parameters. Split a complex one into its two parts."
            )
        self.dtype = trees.scalar_dtype(example[0])
        self.like = jax.eval_shape(lambda *inputs: self._of_each(*inputs), *example)
        self.lower, self.upper = self._side("lower", -np.inf), self._side("upper", np.inf)
        if not closures.has_tracers((self.lower, self.upper)):
            self._refuse_empty_ranges()
        found = residuals_of(*loss.traced_value(*example))
        self.is_fit = found is not None
        self._residuals = found if found and not found.kind else None

    def _of_each(self, params: Tree, arrays: list[Any]) -> Tree:
        def result(constraint: Constraint) -> Tree:
            with advice.on_error([_NOT_JAX]):
                found = constraint.g(*self.arguments(params, arrays))
            kinds = {jnp.result_type(leaf).kind for leaf in jax.tree.leaves(found)}
            if not kinds or kinds & set("bciu"):
                raise TypeError(
                    "A constraint's function must return real floats, and not a comparison. For "
                    "`g(x) <= 1`, write `Constraint(g, upper=1)`."
                )
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, self.dtype), found)

        return jax.tree.map(result, self._constraints, is_leaf=is_constraint)

    def entries(self, params: Tree, arrays: list[Any]) -> jax.Array:
        """g, for the loss's own arrays."""
        return flat.ravel(self._of_each(params, arrays))

    def _side(self, name: str, absent: float) -> Array:
        xp = jnp if closures.has_tracers(self._constraints) else np

        def side(constraint: Constraint, like: Tree) -> Tree:
            given = normalised(getattr(constraint, name), name, absent)
            try:
                numbers = spread(given, like, xp, absent)
                return jax.tree.map(lambda n, leaf: xp.broadcast_to(n, leaf.shape), numbers, like)
            except ValueError as error:
                shapes = jax.tree.map(np.shape, like)
                message = f"A constraint's `{name}` must fit its function's result, of {shapes}."
                raise ValueError(message) from error

        sides = jax.tree.map(side, self._constraints, self.like, is_leaf=is_constraint)
        return columns.of_tree(xp, sides, 1, self.dtype)[:, 0]

    def _refuse_empty_ranges(self) -> None:
        if not np.all((self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf)):
            raise ValueError(
                "A constraint's `lower` is above its `upper`, or a bound is NaN or the wrong "
                "infinity. Use None for a side with no bound."
            )

    def evaluate(self, params: Tree, arrays: list[Any]) -> tuple[jax.Array, Outputs]:
        *own, shift, root = arrays
        entries, lower, upper = self.entries(params, own), self.lower, self.upper
        # An infinite bound takes part in comparisons alone, or its derivatives would be NaN.
        fixed = jax.lax.stop_gradient(entries)
        over, under = (shift + root * (fixed - side) for side in (upper, lower))
        is_slack = (over <= 0) & (under >= 0) & (lower < upper)
        bound = jnp.where(is_slack, 0, jnp.where(over > 0, upper, lower))
        r = jnp.where(is_slack, 0, shift + root * (entries - bound))
        violations = jnp.maximum(jnp.maximum(fixed - upper, lower - fixed), 0)
        if self._residuals is None:
            value, aux = super().evaluate(params, own)
            total = value + (r * r).sum().astype(value.dtype) / 2
        else:  # a fit stays one
            leaves, _, aux = self._residuals.values(params, own)
            value = squares.sum_of(leaves)
            total = squares.total([*leaves, r * 0.5**0.5], None)
        return total, Outputs(aux, value, entries, *jax.lax.stop_gradient((bound, violations)), r)
