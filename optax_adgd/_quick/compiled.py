"""The quick stage as one program, for use under ``jit`` and on many devices."""

from typing import Any

import jax.numpy as jnp

from optax_adgd._problem import rows
from optax_adgd._problem.problem import Problem
from optax_adgd._quick import derivatives, rounds
from optax_adgd._quick.derivatives import Derivatives, Loss
from optax_adgd._quick.result import Attempt
from optax_adgd._staging import chunks
from optax_adgd._staging import devices as placement


def derivatives_of(problem: Problem) -> Derivatives:
    """A problem keeps its place here, so the index is not needed."""
    loss, queue = Loss.of(problem), rows.queue(problem.arrays)
    return Derivatives(
        first=lambda _, *at: derivatives.first(loss, queue, *at)[0],
        linearized=lambda _, *at: derivatives.first(loss, queue, *at)[1],
        second=lambda _, *at: derivatives.second(loss, queue, *at),
        differences=lambda _, *at: derivatives.second(loss._replace(second=None), queue, *at),
    )


def attempt(problem: Problem, lanes: int, devices: tuple[Any, ...]) -> Attempt:
    """A batch is solved so many ``lanes`` at a time, on each device."""
    if not (queue := rows.queue(problem)):
        return _together(problem)
    block = lambda share: _together(rows.with_queue(problem._replace(progress=False), share))
    unit = "problem" if problem.progress else None
    return placement.spread(
        lambda share: chunks.map_blocks(block, share, lanes, unit), queue, devices
    )


def _together(problem: Problem) -> Attempt:
    return rounds.attempt(jnp, problem, derivatives_of(problem))
