"""What the loop and the review ask of whatever chooses the points."""

from typing import Any, NamedTuple, Protocol

import jax

from optax_adgd._careful.plan import Plan
from optax_adgd._methods import box
from optax_adgd._methods.bounds import Bounds
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem.problem import Problem
from optax_adgd._problem.units import Scaling
from optax_adgd._second_order.check import Verdict
from optax_adgd._second_order.chord import Chord
from optax_adgd._second_order.curvature import Curvature
from optax_adgd._second_order.hessian import Linear
from optax_adgd._second_order.local import Local
from optax_adgd._solving.history import History


class Round(NamedTuple):
    """What stays the same during a round of steps."""

    initial_scaling: Scaling  # in the start's units
    bounds: Bounds  # in those too, for the quasi-Newton driver
    unscaled: jax.Array  # whether they have been given up for the caller's own
    end: jax.Array  # the evaluations after which the round is over at the latest
    tolerance: jax.Array  # ends the round: a quasi-Newton step's length, or a share of the residual
    unseen: Any = None  # a gain that is too small to go on for, by the last check
    # The number of an evaluation at which the solve succeeds, since a check has passed that point.
    confirmed: jax.Array | None = None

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


class Carry(NamedTuple):
    state: Any  # the stepper's
    accepted: Accepted
    initial_value: jax.Array
    initial_residual: jax.Array
    history: History | None
    evaluations: jax.Array
    non_finite: jax.Array  # evaluations in a row
    blocked: jax.Array  # whether there has been such an evaluation since the loss last fell
    status: jax.Array


class Findings(NamedTuple):
    """Of a review that has measured the Hessian."""

    local: Local
    curvature: Curvature
    chord: Chord | None  # Newton's steps on the face of a prox
    verdict: Verdict | None  # None with explicit tolerances
    usable: jax.Array  # whether the curvature is of any use
    at_rest: jax.Array  # whether the steps had become small, or had stopped helping
    fell: jax.Array  # whether the round lowered the loss


class Stepper(Protocol):
    """``QuasiNewtonStepper`` and ``OptaxStepper``."""

    problem: Problem
    plan: Plan
    first_tolerance: float  # of a round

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

    def position(self, round: Round, state: Any) -> Tree:
        """The last accepted point, in working coordinates."""

    def doubts_units(self, round: Round, carry: Carry, at_rest: jax.Array) -> jax.Array:
        """Whether the round's own steps speak against the start's units."""

    def local(self, round: Round, state: Any, wanted: jax.Array) -> Local:
        """The problem near the last accepted point."""

    def preconditioner(self, state: Any) -> Linear | None: ...

    def go_on(self, round: Round, carry: Carry, found: Findings) -> tuple[Round, Carry, jax.Array]:
        """The next round, its first trial, and whether only an empty model could still help."""

    def restarted(self, round: Round, state: Any, position: Tree, due: jax.Array) -> Any:
        """If that is ``due``, the state of a method that starts again at ``position``."""
