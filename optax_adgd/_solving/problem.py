"""A solve's inputs, as the one pytree that the compiled loop takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax

from optax_adgd._methods import box
from optax_adgd._methods.adprox import AdProx, with_prox
from optax_adgd._methods.adqn import SLOTS, AdQN
from optax_adgd._methods.base import bare
from optax_adgd._methods.operators import Prox
from optax_adgd._numerics.trees import Tree
from optax_adgd._solving.solution import Restart
from optax_adgd._solving.stopping import Limits


class Start(NamedTuple):
    params: Tree
    restart: Restart | None = None
    prev_value: jax.Array | None = None


class QuasiNewton(NamedTuple):
    """The options of a method that the solver drives itself."""

    init_stepsize: Any
    dense: bool | None  # None lets the size decide
    slots: int


class Foreign(NamedTuple):
    """A method that holds functions of the caller's, and so is traced with the loss."""

    init: Callable[..., Any]  # of the parameters
    update: Callable[..., Any]  # of the gradient, the state, the parameters, the value and `arrays`


class Problem(NamedTuple):
    start: Start
    arrays: list[Any]  # what the loss reads besides the parameters
    prox: Prox | None
    oracle: Callable[..., Any]  # ``Objective.value_and_grad``
    method: Any  # ``Foreign``, or one of ours; with ``prox``, an adprox emptied of its operator
    limits: Limits
    history: int
    progress: bool
    chooses_model: bool  # whether the caller left the method to the solver

    def value_and_grad(self, params: Tree) -> tuple[jax.Array, Any, Tree]:
        """The value, the auxiliary output and the gradient."""
        return self.oracle(params, self.arrays)

    def quasi_newton(self) -> QuasiNewton | None:
        """The options, if the method is a bare ``adqn``, or an accelerated ``adprox`` of a box."""
        method = bare(self.method)
        if isinstance(method, AdQN) and method.axis_name is None:
            dense = None if self.chooses_model else method.dense
            return QuasiNewton(method.init_stepsize, dense, method.slots)
        boxed = isinstance(method, AdProx) and method.accelerate and box.is_box(self.prox)
        if boxed and method.axis_name is None:
            return QuasiNewton(method.init_stepsize, None, SLOTS)
        return None

    def init(self, params: Tree) -> Any:
        return self.method.init(params)

    def update(self, grads: Tree, state: Any, params: Tree, value: jax.Array) -> tuple[Tree, Any]:
        if isinstance(self.method, Foreign):
            return self.method.update(grads, state, params, value, self.arrays)
        method: optax.GradientTransformationExtraArgs = self.method
        method = method if self.prox is None else with_prox(method, self.prox)
        grad_fn = lambda params: self.value_and_grad(params)[2]
        return method.update(grads, state, params, value=value, grad_fn=grad_fn)
