"""What a solve carries from round to round."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax

from optax_adgd._careful.stepper import Carry, Round
from optax_adgd._numerics.branches import when
from optax_adgd._numerics.scalars import packing
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem.status import RUNNING
from optax_adgd._second_order.check import Record

T = TypeVar("T")


class Solve(NamedTuple):
    round: Round
    carry: Carry
    value: jax.Array  # when the round began
    record: Record | None  # None with explicit tolerances, as is
    blame: Tree  # each entry's share in the last check's failure
    cause: jax.Array
    products: jax.Array  # with the Hessian

    @property
    def is_due(self) -> jax.Array:
        """Whether the round is over and the solve is not."""
        return self.carry.status < RUNNING

    def with_carry(self, **changes: Any) -> "Solve":
        return self._replace(carry=self.carry._replace(**changes))

    def after(self, evaluations: Any) -> "Solve":
        return self.with_carry(evaluations=self.carry.evaluations + evaluations)


def only_if(condition: jax.Array, update: Callable[[T], T], state: T) -> T:
    """``when``, for a state with many scalars."""
    pack, unpack = packing(state)
    return unpack(when(condition, lambda packed: pack(update(unpack(packed))), pack(state)))
