"""What the loop asks of whatever chooses the points."""

from typing import Any, NamedTuple, Protocol

import jax

from optax_adgd._methods import box
from optax_adgd._methods.bounds import Bounds
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem.units import Scaling
from optax_adgd._second_order.accuracy import Newton


class Round(NamedTuple):
    """What stays the same during a round of steps."""

    initial_scaling: Scaling  # in the start's units
    bounds: Bounds  # in those too, for the quasi-Newton driver
    unscaled: jax.Array  # whether they have been given up for the caller's own
    end: jax.Array  # the evaluations after which the round is over at the latest
    tolerance: jax.Array  # ends the round: a quasi-Newton step's length, or a share of the residual
    # A check that finds a minimum near lets the driver end the solve: if its step is within
    # this goal, before so many evaluations have been made. A prox's method needs no goal.
    goal: Newton | None = None
    goal_end: jax.Array | None = None

    @property
    def scaling(self) -> Scaling:
        return self.initial_scaling.unless(self.unscaled)

    @property
    def has_huge_units(self) -> jax.Array:
        return self.initial_scaling.is_huge() & ~self.unscaled


def bounds_in(scaling: Scaling, prox: Any, params: Tree) -> Bounds:
    """The sides of a box in working coordinates; absent if there is no ``prox``."""
    return Bounds() if prox is None else Bounds(*map(scaling.position, box.sides(prox, params)))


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
    status: jax.Array  # ``RUNNING``, the end of a round, or a stall


class Accepted(NamedTuple):
    """What is reported of the last accepted point."""

    value: jax.Array
    residual: jax.Array
    aux: Any


class Stepper(Protocol):
    """``QuasiNewtonStepper`` and ``OptaxStepper``."""

    def start(self, params: Tree) -> tuple[Round, Any]:
        """The first round and the state, which takes over from a restart if there is one."""

    def evaluate(self, round: Round, state: Any, number: jax.Array) -> tuple[Evaluation, Any]:
        """At the next trial, with the auxiliary output."""

    def step(self, round: Round, state: Any, seen: Evaluation) -> tuple[Any, Report]: ...

    def answer(self, round: Round, state: Any) -> Tree:
        """The last accepted parameters."""

    def method_state(self, state: Any) -> Any:
        """What a restart needs."""

    def non_finite(self, state: Any) -> Tree:
        """Which entries of the gradient at the start are not finite, in the working layout."""
