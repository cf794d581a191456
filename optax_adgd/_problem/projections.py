"""Noticing that the function of ``prox.constraint`` is no projection."""

import contextlib
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from optax_adgd import prox as operators
from optax_adgd._numerics import arrays, flat, trees
from optax_adgd._problem import rows
from optax_adgd._problem.problem import Problem
from optax_adgd._staging import advice, closures, programs

_PROJECT = cast(Any, operators.constraint(abs)).func
_SPREADS = 0.3, 1.0, 3.0, 10.0  # of the trial points, in the parameters' sizes
_SLACK = 0.01  # of a distance, so that an iterative projection passes
_MESSAGE = (
    "The function of `prox.constraint` does not return the nearest point of a set, so the solve "
    "may report success at a wrong point. One projection after another is no projection onto both "
    "sets. Pass `constraints=[Constraint(g, lower, upper)]` instead, with any bounds as "
    "`prox=box(lower, upper)`."
)


def warn(problem: Problem) -> None:
    """For any set, the point halfway to a projection has the same one, and none is nearer."""
    if getattr(prox := problem.prox, "func", None) is not _PROJECT:
        return
    inputs = problem.start.params, prox
    is_optaxs = getattr(cast(Any, prox).args[0].func, "__module__", "").startswith("optax.")
    if is_optaxs or closures.is_tracing() or closures.has_tracers(inputs):
        return
    start, operator = rows.with_row(inputs, [np.asarray(part)[0] for part in rows.queue(inputs)])

    def is_wrong(start: Any, noise: jax.Array) -> jax.Array:
        project = lambda x: flat.ravel(operator(flat.unravel(x, start), 1.0))
        centre = flat.ravel(start)
        points = centre + jnp.where(centre == 0, 1, centre) * noise

        def twice(point: jax.Array) -> jax.Array:
            halve = lambda x, _: ((x + (p := project(x))) / 2, p)
            return jax.lax.scan(halve, point, length=2)[1]

        found, again = jax.lax.map(twice, points).swapaxes(0, 1)
        distances = arrays.norm(points[:, None] - found[None], -1)
        own, slack = distances.diagonal(), trees.epsilon(start) ** 0.5 * arrays.norm(points, -1)
        error = jnp.maximum(arrays.norm(again - found, -1), own - distances.min(1))
        return (error > _SLACK * jnp.minimum(own, arrays.norm(found, -1)) + slack).any()

    shape, dtype = (len(_SPREADS), flat.size(start)), trees.scalar_dtype(start)
    noise = np.random.default_rng(0).normal(size=shape) * np.array(_SPREADS)[:, None]
    found = False
    with contextlib.suppress(Exception):  # the solve will give the error in its own place
        found = bool(programs.call(is_wrong, start, noise.astype(dtype)))
    if found:
        advice.warn(_MESSAGE)
