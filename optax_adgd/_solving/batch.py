"""``minimize_batch``: many solves, of which the finished ones cost nothing."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import optax

from optax_adgd._methods.base import check_count
from optax_adgd._methods.operators import Prox
from optax_adgd._problem import rows
from optax_adgd._problem.inputs import MAX_STEPS, Options, gather
from optax_adgd._rules import Scalar
from optax_adgd._solving.launch import launch
from optax_adgd._solving.solution import Solution, start_of
from optax_adgd._staging import devices as placement


def minimize_batch(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    in_axes: Any = 0,
    lanes: int | None = None,
    devices: Sequence[Any] | None = None,
    method: optax.GradientTransformation | None = None,
    prox: Prox | None = None,
    constraints: Any = None,
    fixed: Any = None,
    rtol: Scalar | None = None,
    atol: Scalar | None = None,
    max_steps: int | jax.Array = MAX_STEPS,
    has_aux: bool = False,
    history: int = 0,
    progress: bool = False,
) -> Solution:
    """``vmap`` of :func:`minimize`, except that a finished problem gives up its lane.

    Working memory grows with ``lanes``, not with the batch, and shared data is not copied.

    Args:
        in_axes: ``(x0_axis, args_axes)``, each as for ``jax.vmap``: ``None`` marks what all
            problems share. A third entry batches the arrays in ``prox``, as in
            ``prox=l1(strengths), in_axes=(None, None, 0)``; for a box it may be a pair.
        lanes: problems solved at once on each device. By default, chosen from their size.
        devices: the devices that share the batch. By default, all of this process's.

    The other arguments are those of :func:`minimize`.

    Example:
        >>> import jax.numpy as jnp, optax_adgd as oa
        >>> loss = lambda x, target: jnp.cosh(x - target)
        >>> targets = jnp.array([1.0, 2.0, 3.0])
        >>> sol = oa.minimize_batch(loss, 0.0, (targets,), in_axes=(None, (0,)))
        >>> print(sol.success, sol.params.round())
        [ True  True  True] [1. 2. 3.]
    """
    options = Options(
        method, prox, rtol, atol, max_steps, has_aux, history, progress, fixed, constraints
    )
    problem, objective = gather(fun, start_of(x0), args, options, rows.parse(in_axes))
    chosen = placement.choose(devices, rows.count(problem))
    lanes = None if lanes is None else check_count("lanes", lanes, 1)
    return launch(placement.place(problem, chosen), objective, lanes, chosen)
