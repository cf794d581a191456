"""What a solve carries from round to round, and how a check changes that."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from optax_adgd._careful.loop import Carry
from optax_adgd._careful.stepper import Round
from optax_adgd._numerics import trees
from optax_adgd._numerics.branches import when
from optax_adgd._numerics.scalars import packing
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem.problem import Problem
from optax_adgd._problem.status import RUNNING, Status
from optax_adgd._second_order.accuracy import Order
from optax_adgd._second_order.check import Record, Verdict, check
from optax_adgd._second_order.curvature import Curvature
from optax_adgd._second_order.local import Local

T = TypeVar("T")


class Solve(NamedTuple):
    round: Round
    carry: Carry
    value: jax.Array  # when the round began
    record: Record | None  # None with explicit tolerances, as is
    blame: Tree  # each entry's share in the last check's failure
    products: jax.Array  # with the Hessian

    @property
    def is_due(self) -> jax.Array:
        """Whether the round is over and the solve is not."""
        return self.carry.status < RUNNING

    def with_carry(self, **changes: Any) -> "Solve":
        return self._replace(carry=self.carry._replace(**changes))


def only_if(condition: jax.Array, update: Callable[[T], T], state: T) -> T:
    """``when``, for a state with many scalars."""
    pack, unpack = packing(state)
    return unpack(when(condition, lambda packed: pack(update(unpack(packed))), pack(state)))


def checked(
    problem: Problem, solve: Solve, local: Local, found: Curvature, order: Order, wanted: jax.Array
) -> tuple[Solve, Verdict]:
    """The solve with the check's status and counts, unless that is not ``wanted``."""
    carry, record = solve.carry, solve.record
    assert record is not None
    allowed = jnp.where(wanted, problem.limits.max_steps - carry.evaluations + 1, 0)
    verdict = check(local, found, record, order, allowed.astype(jnp.int32), carry.initial_value)
    status, near = jnp.where(wanted, verdict.status, RUNNING), wanted & verdict.near
    if not problem.has_penalty:
        above_start = local.here.value - carry.initial_value > found.rounding.slack
        refuted = above_start & (status == Status.CONVERGED.value)
        status, near = jnp.where(refuted, Status.PRECISION_LIMIT.value, status), near & ~above_start
    solve = solve.with_carry(evaluations=carry.evaluations + verdict.evaluations, status=status)
    solve = solve._replace(record=trees.where(wanted, verdict.record, record), blame=verdict.blame)
    return solve, verdict._replace(near=near)
