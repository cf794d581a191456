"""Checking a caller's arguments and putting them in one pytree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_adgd._methods.adprox import AdProx, Prox, adprox, prox_of, with_prox
from optax_adgd._methods.adqn import SLOTS, AdQN, adqn
from optax_adgd._methods.base import bare, check_count, check_number
from optax_adgd._numerics import trees
from optax_adgd._numerics.trees import Tree
from optax_adgd._solving.solution import Restart, Solution
from optax_adgd._solving.stopping import Limits
from optax_adgd.prox import _is_box


class Start(NamedTuple):
    params: Tree
    restart: Restart | None = None
    prev_value: jax.Array | None = None


class QuasiNewton(NamedTuple):
    """The options of a method that the solver drives itself."""

    init_stepsize: Any
    dense: bool | None  # None lets the size decide
    slots: int


class Problem(NamedTuple):
    start: Start
    args: tuple[Any, ...]
    prox: Prox | None
    fun: Callable[..., Any]
    method: optax.GradientTransformation  # with ``prox``, an adprox emptied of its operator
    limits: Limits
    has_aux: bool
    history: int
    progress: bool
    chooses_model: bool  # whether the caller left the method to the solver

    def evaluate(self, params: Tree) -> tuple[jax.Array, Any]:
        """The value and the auxiliary output."""
        result = self.fun(params, *self.args)
        if self.has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
            raise TypeError("With `has_aux=True`, `fun` must return a pair `(value, aux)`.")
        value, aux = result if self.has_aux else (result, None)
        if not isinstance(value, jax.Array | np.ndarray | np.number | float | int):
            raise TypeError(
                f"`fun` must return a scalar, got a {type(value).__name__}. "
                "To return `(value, aux)`, pass `has_aux=True`."
            )
        if jnp.ndim(value) != 0:
            raise TypeError(
                f"`fun` must return a scalar, got shape {jnp.shape(value)}. Reduce it with "
                "`.sum()` or `.mean()`, or solve a batch with `minimize_batch`."
            )
        dtype = jnp.result_type(value)
        if not jnp.issubdtype(dtype, jnp.floating):
            raise TypeError(f"`fun` must return a real floating-point scalar, got {dtype}.")
        return jnp.asarray(value, dtype), aux

    def value_and_grad(self, params: Tree) -> tuple[jax.Array, Any, Tree]:
        (value, aux), grads = jax.value_and_grad(self.evaluate, has_aux=True)(params)
        return value, aux, optax.tree.conj(grads)  # for complex parameters, the way uphill

    def quasi_newton(self) -> QuasiNewton | None:
        """The options, if the method is a bare ``adqn``, or an accelerated ``adprox`` of a box."""
        method = bare(self.method)
        if isinstance(method, AdQN) and method.axis_name is None:
            dense = None if self.chooses_model else method.dense
            return QuasiNewton(method.init_stepsize, dense, method.slots)
        boxed = isinstance(method, AdProx) and method.accelerate and _is_box(self.prox)
        if boxed and method.axis_name is None:
            return QuasiNewton(method.init_stepsize, None, SLOTS)
        return None

    def transformation(self) -> optax.GradientTransformationExtraArgs:
        method = self.method if self.prox is None else with_prox(self.method, self.prox)
        return optax.with_extra_args_support(method)


def build(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    *,
    method: optax.GradientTransformation | None,
    prox: Prox | None,
    rtol: Any,
    atol: Any,
    max_steps: Any,
    has_aux: bool,
    history: int,
    progress: bool,
) -> Problem:
    if not callable(fun):
        raise TypeError(f"`fun` must be a function `fun(params, *args)`, got {fun!r}.")
    if isinstance(history, bool):
        raise ValueError("`history` is the number of entries to keep, such as `history=200`.")
    chooses_model = method is None
    method, prox = _method_and_prox(method, prox)
    args = tuple(args) if isinstance(args, list) or type(args) is tuple else (args,)
    return Problem(
        start=_start(x0),
        args=jax.tree.map(_as_data, args),
        prox=prox,
        fun=fun,
        method=method,
        limits=_limits(rtol, atol, max_steps),
        has_aux=bool(has_aux),
        history=check_count("history", history, 0),
        progress=bool(progress),
        chooses_model=chooses_model,
    )


def _start(x0: Any) -> Start:
    if isinstance(x0, Solution):
        return Start(x0.params, x0.state, x0.value)

    def as_array(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        array = _fresh(leaf)
        if array.dtype.kind in "OSU":
            raise TypeError(
                f"`x0` must be a pytree of numbers and arrays, but holds {leaf!r}. "
                "Split a model first, with `nnx.split` or `equinox.partition`."
            )
        return array.astype(float) if array.dtype.kind in "biu" else array

    if not jax.tree.leaves(x0):
        raise ValueError(f"`x0` holds no parameters to optimise: got {x0!r}.")
    return Start(jax.tree.map(as_array, x0))


def _fresh(array: Any) -> np.ndarray:
    # JAX caches its conversion of a NumPy array by identity, even across `enable_x64`.
    return np.asarray(array).view()


def _as_data(leaf: Any) -> Any:
    if type(leaf).__module__.startswith("scipy.sparse"):
        from jax.experimental.sparse import BCOO  # slow to import, and rarely needed

        return BCOO.from_scipy_sparse(leaf)
    is_foreign_array = hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array | type)
    return _fresh(leaf) if is_foreign_array else leaf


def _limits(rtol: Any, atol: Any, max_steps: Any) -> Limits:
    if not isinstance(max_steps, jax.core.Tracer):
        max_steps = np.int32(min(check_count("max_steps", max_steps, 0), 2**31 - 2))
    if rtol is None and atol is None:
        return Limits(None, None, max_steps)
    tolerances = []
    for name, value in [("rtol", rtol), ("atol", atol)]:
        value = 0.0 if value is None else value
        check_number(name, value, lambda number: number >= 0, "not negative")
        tolerances.append(value if isinstance(value, jax.Array) else float(value))
    return Limits(tolerances[0], tolerances[1], max_steps)


def _method_and_prox(method: Any, prox: Prox | None) -> tuple[Any, Prox | None]:
    if method is None:
        method = adqn() if prox is None else adprox(prox, accelerate=True)
    if not (hasattr(method, "init") and hasattr(method, "update")):
        raise TypeError(
            "`method` must be an Optax transformation, such as `optax_adgd.adgd()` with its "
            f"parentheses, got {method!r}."
        )
    own = prox_of(method)
    if own is None and prox is not None:
        raise ValueError(
            "This `method` cannot honour `prox`. Leave `method` out, or pass "
            "`method=adprox(prox)` with nothing chained to it."
        )
    if own is None:
        return method, None
    if prox is not None and not _same(own, prox):
        raise ValueError("`method` was built with another operator than `prox`. Pass only one.")
    return with_prox(method, None), own


def _same(left: Tree, right: Tree) -> bool:
    def equal(a: Any, b: Any) -> bool:
        traced = isinstance(a, jax.core.Tracer) or isinstance(b, jax.core.Tracer)
        return a is b or (not traced and np.array_equal(a, b))

    return trees.structure(left) == trees.structure(right) and all(
        map(equal, jax.tree.leaves(left), jax.tree.leaves(right))
    )
