"""Checking a caller's arguments, and making a ``Problem`` of them."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from optax_adgd._methods import box, operators
from optax_adgd._methods.adprox import adprox, prox_of, with_prox
from optax_adgd._methods.adqn import adqn
from optax_adgd._methods.base import bare, check_count, check_number
from optax_adgd._methods.operators import Prox
from optax_adgd._numerics import flat, internals, trees
from optax_adgd._numerics.sparse_formats import is_scipy
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem import conversions, fixing, models, rows
from optax_adgd._problem.constraints import Augmented, is_constraint
from optax_adgd._problem.objective import Objective
from optax_adgd._problem.penalty import is_lasso
from optax_adgd._problem.problem import CallersMethod, Limits, Problem, Start
from optax_adgd._problem.rows import Axes
from optax_adgd._staging import advice, closures, data, matrices, traces

MAX_STEPS = 10_000
_UNBATCHED = Axes()


class Options(NamedTuple):
    """The keyword arguments that ``minimize`` and ``minimize_batch`` share."""

    method: Any = None
    prox: Prox | None = None
    rtol: Any = None
    atol: Any = None
    max_steps: Any = MAX_STEPS
    has_aux: bool = False
    history: int = 0
    progress: bool = False
    fixed: Any = None
    constraints: Any = None


def gather(
    fun: Callable[..., Any], start: Start, args: Any, options: Options, axes: Axes = _UNBATCHED
) -> tuple[Problem, Objective]:
    """In a batch, whatever has an axis is wrapped in ``Rows``."""
    if not callable(fun):
        raise TypeError(f"`fun` must be a function `fun(params, *args)`, got {fun!r}.")
    if isinstance(options.history, bool):
        raise ValueError("`history` is the number of entries to keep, such as `history=200`.")
    as_given = args if isinstance(args, list) else list(args) if type(args) is tuple else [args]
    notes = advice.notes_on(
        x0=start.params, args=args if isinstance(args, list) else dict(enumerate(as_given))
    )
    args = jax.tree.map(_as_argument, tuple(as_given))
    gathered = lambda passed: _gathered(fun, start, passed, options, axes, notes, args)
    if any(map(conversions.wraps, jax.tree.leaves(args))):
        # Floats keep the first digits of such integers. But seeds and hashes must stay integers.
        widened = lambda leaf: leaf.astype(float) if conversions.wraps(leaf) else leaf
        problem, objective = gathered(jax.tree.map(widened, args))
        with contextlib.suppress(TypeError):
            trace = objective.traced(*rows.example((problem.start.params, problem.arrays)))[0]
            if not traces.makes_keys(trace.jaxpr):
                return problem, objective
    return gathered(args)


def _gathered(
    fun: Any, start: Start, args: Any, options: Options, axes: Axes, notes: list[str], given: Any
) -> tuple[Problem, Objective]:
    frame, leaves = models.dissect(start.params)
    leaves = rows.marked(frame.treedef.unflatten(leaves), axes.x0, "x0")
    resumed = rows.marked_tree(start[1:], axes.x0 if isinstance(axes.x0, int) else None, "x0")
    method, prox, held = _with_fixed(options, frame.params(leaves), axes.prox)
    rest = frame.fixed(leaves), rows.marked_tree(args, axes.args, "args"), held
    skeleton, arrays = rows.split(rest)
    objective = Objective(fun, frame, skeleton, bool(options.has_aux), notes, (start.params, given))
    if jax.tree.leaves(options.constraints, is_leaf=is_constraint):
        objective = Augmented(objective, options.constraints, frame.params(leaves), arrays)
        arrays = [*arrays, *np.ones((2, len(objective.lower)), objective.dtype)]

    if bare(method) is None or any(map(callable, jax.tree.leaves(method))):
        method = _foreign(method, objective)
    if not trees.size(rows.example(frame.params(leaves))):  # there is no curvature to check
        options = options._replace(atol=options.atol or 0.0)
    problem = Problem(
        start=Start(frame.params(leaves), *resumed),
        arrays=arrays,
        prox=prox,
        oracle=objective.value_and_grad,
        second=objective.second,
        prox_derivative=operators.derivative,
        method=method,
        limits=_limits(options),
        history=check_count("history", options.history, 0),
        progress=bool(options.progress),
        chooses_model=options.method is None,
        is_augmented=isinstance(objective, Augmented),
    )
    if box.is_box(problem.prox) and not closures.has_tracers(problem.prox):
        _refuse_an_empty_box(problem)
    return problem, objective


def _as_argument(leaf: Any) -> Any:
    if isinstance(leaf, set | bytearray):
        raise TypeError(
            f"`args` holds a {type(leaf).__name__}, which is neither an array nor hashable. "
            "Convert it to an array or a tuple, or close over it in `fun`."
        )
    return matrices.converted(leaf) if is_scipy(leaf) else data.as_data(leaf, "args")


def _foreign(method: Any, objective: Objective) -> CallersMethod:
    def update(grads: Tree, state: Any, params: Tree, value: jax.Array, arrays: Any) -> Any:
        value_fn = objective.value_fn(arrays)
        return optax.with_extra_args_support(method).update(
            grads,
            state,
            params,
            value=value,
            grad=grads,
            # Optax's line searches reject any extra argument that `value_fn` does not name.
            value_fn=lambda params, grad_fn=None: value_fn(params),
            grad_fn=lambda params: objective.value_and_grad(params, arrays)[2],
        )

    return CallersMethod(lambda params: method.init(params), update)


def _refuse_an_empty_box(problem: Problem) -> None:
    if rows.queue(problem.prox):
        lower, upper = problem.bounds(np)
        if (empty := (lower > upper).any(0)).any():
            raise ValueError(f"{box.EMPTY} See problem {np.argmax(empty)}.")
    elif box.is_empty(problem.prox, problem.like):
        raise ValueError(box.EMPTY)


def _limits(options: Options) -> Limits:
    max_steps = options.max_steps
    if not isinstance(max_steps, internals.Tracer):
        max_steps = np.int32(min(check_count("max_steps", max_steps, 0), 2**31 - 2))
    if options.rtol is None and options.atol is None:
        return Limits(None, None, max_steps)
    tolerances = []
    for name, value in [("rtol", options.rtol), ("atol", options.atol)]:
        value = 0.0 if value is None else value
        check_number(name, value, lambda number: number >= 0, "not negative")
        tolerances.append(value if isinstance(value, jax.Array) else float(value))
    return Limits(tolerances[0], tolerances[1], max_steps)


def _with_fixed(options: Options, start: Tree, prox_axis: Any) -> tuple[Any, Any, Any]:
    """The method, the prox with its ``Rows``, and the fixed parameters that this does not hold."""
    method, prox = _method_and_prox(options.method, options.prox)
    prox = rows.marked_prox(prox, prox_axis)
    if options.fixed is None:
        return method, prox, None
    like = rows.shapes(start)
    held = fixing.Held(fixing.mask_of(options.fixed, like, "fixed"), start)
    is_free_default = options.method is None and prox is None
    if box.is_box(prox) or (is_free_default and flat.size(like) == trees.size(like)):
        if rows.queue((start, prox)):
            rows.count((start, prox))  # which refuses unequal sizes
        prox = fixing.with_equal_bounds(prox, held, like)
        return _method_and_prox(None, prox)[0] if is_free_default else method, prox, None
    if prox is not None and not is_lasso(prox):
        raise ValueError(
            "`fixed` works with no `prox`, or with `box`, `l1` or `elastic_net`. This one may tie "
            "the parameters together. Pass those that are fixed in `args` instead."
        )
    return method, prox, held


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
        traced = isinstance(a, internals.Tracer) or isinstance(b, internals.Tracer)
        return a is b or (not traced and np.array_equal(a, b))

    return trees.structure(left) == trees.structure(right) and all(
        map(equal, jax.tree.leaves(left), jax.tree.leaves(right))
    )
