"""What the loop asks of whatever chooses the points."""

from typing import Any, NamedTuple, Protocol

import jax

from optax_adgd._numerics.trees import Tree


class Evaluation(NamedTuple):
    number: jax.Array  # counting from 0
    value: jax.Array
    grads: Tree


class Report(NamedTuple):
    """What a stepper makes of one evaluation."""

    accepted: jax.Array
    residual: jax.Array
    finite: jax.Array
    escaped: jax.Array  # whether the parameters have left the finite numbers
    status: jax.Array  # ``RUNNING``, or the outcome of a stall or of a check


class Stepper(Protocol):
    """``driven.Driven`` and ``wrapped.Wrapped``."""

    def start(self, params: Tree) -> Any:
        """The state, which takes over from the problem's restart if there is one."""

    def trial(self, state: Any) -> Tree:
        """The parameters to evaluate next."""

    def step(self, state: Any, seen: Evaluation) -> tuple[Any, Report]: ...

    def answer(self, state: Any) -> Tree:
        """The last accepted parameters."""

    def method_state(self, state: Any) -> Any:
        """What a restart needs."""

    def origin(self, state: Any, start: Tree) -> Tree:
        """``start``, or zeros if its units were given up."""
