"""The quick stage as one program, for use under ``jit`` and on many devices."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from optax_adgd._numerics.arrays import Array
from optax_adgd._problem import rows
from optax_adgd._problem.problem import Problem
from optax_adgd._quick import derivatives, rounds
from optax_adgd._quick.derivatives import Evaluation, Influences, Loss
from optax_adgd._quick.result import Attempt
from optax_adgd._quick.state import Box
from optax_adgd._staging import chunks
from optax_adgd._staging import devices as placement


class _Derivatives(NamedTuple):
    """A problem keeps its place here, so the index is not needed."""

    loss: Loss
    queue: list[Any]

    def first(self, index: Array, position: Array, units: Array) -> Evaluation:
        return derivatives.first(self.loss, self.queue, position, units)[0]

    def linearized(self, index: Array, position: Array, units: Array) -> Influences:
        return derivatives.first(self.loss, self.queue, position, units)[1]

    def second(
        self,
        index: Array,
        position: Array,
        units: Array,
        directions: Array,
        box: Box,
        exact: bool = True,
    ) -> Array:
        loss = self.loss if exact else self.loss._replace(second=None)
        return derivatives.second(
            loss, self.queue, position, units, directions, box.or_infinite(position)
        )


def derivatives_of(problem: Problem) -> derivatives.Derivatives:
    return _Derivatives(Loss.of(problem), rows.queue(problem.arrays))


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
