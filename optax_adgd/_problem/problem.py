"""A solve's inputs, as the one pytree that the compiled loop takes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax

from optax_adgd._methods import box
from optax_adgd._methods.adprox import AdProx, with_prox
from optax_adgd._methods.adqn import SLOTS, AdQN
from optax_adgd._methods.base import bare
from optax_adgd._methods.operators import Prox
from optax_adgd._numerics import flat
from optax_adgd._numerics.cost import bytes_read, bytes_written, entries_touched
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem import rows

ALWAYS_DENSE = 64  # parameters; see "Choosing the model" in docs/tuning.md
_MOST_DENSE = 256
# Products that are taken together read the data once. Their intermediate arrays, of which most are
# never stored, may take so many bytes, or so many times the data.
_CHUNK_BYTES, _CHUNK_DATA = 1 << 25, 8
_MOST_AT_ONCE = 16  # of a costly loss; more leave the cache
_WORTH_A_HESSIAN = 100_000  # entries that an evaluation reads
_COSTLY = 20  # entries that an evaluation reads, for each one of a dense model


class Cost(NamedTuple):
    entries: float  # that an evaluation reads
    at_once: int  # the products with the Hessian to take together

    @property
    def is_high(self) -> bool:
        """For a cheap loss, a Hessian takes longer to compile than it could ever save."""
        return self.entries > _WORTH_A_HESSIAN


class Limits(NamedTuple):
    """With ``rtol`` and ``atol`` both ``None``, the answer is checked instead."""

    rtol: Any
    atol: Any
    max_steps: Any

    @property
    def checked(self) -> bool:
        return self.rtol is None


class Start(NamedTuple):
    params: Tree
    restart: Any = None  # a solution's ``state``
    prev_value: jax.Array | None = None


class QuasiNewton(NamedTuple):
    """The options of a method that the solver drives itself."""

    init_stepsize: Any
    dense: bool | None  # None lets the size decide
    slots: int


class CallersMethod(NamedTuple):
    """A method that holds functions of the caller's, and so is traced with the loss."""

    init: Callable[..., Any]  # of the parameters
    update: Callable[..., Any]  # of the gradient, the state, the parameters, the value and `arrays`


class Problem(NamedTuple):
    start: Start
    arrays: list[Any]  # what the loss reads besides the parameters
    prox: Prox | None
    oracle: Callable[..., Any]  # ``Objective.value_and_grad``
    second: Callable[..., Any] | None  # ``Objective.second``, unless it cannot be traced
    prox_derivative: Callable[..., Any] | None  # the same for ``operators.derivative``
    method: (
        Any  # ``CallersMethod``, or one of ours; with ``prox``, an adprox emptied of its operator
    )
    limits: Limits
    history: int
    progress: bool
    chooses_model: bool  # whether the caller left the method to the solver
    cost: Any = None  # of an evaluation, once it is ``with_cost``
    jacobian: Callable[..., Any] | None = None  # of the residuals: a fit's first stage has one
    earlier: Any = None  # that stage's solution, in the second

    def with_cost(self, lanes: int = 1) -> "Problem":
        """With the cost of an evaluation, in a batch of so many ``lanes``."""
        traced = jax.make_jaxpr(self.oracle)(*rows.example((self.start.params, self.arrays))).jaxpr
        budget = max(_CHUNK_BYTES, _CHUNK_DATA * bytes_read(traced))
        cost = Cost(entries_touched(traced), max(budget // max(bytes_written(traced), 1), 1))
        if lanes > 1:  # which already turn products with shared data into matrix products
            cost = cost._replace(at_once=1)
        elif cost.is_high:
            cost = cost._replace(at_once=min(cost.at_once, _MOST_AT_ONCE))
        return self._replace(cost=cost)

    def suits_dense(self, params: Tree) -> bool:
        """Whether to keep whole matrices: if they are small, or cheap beside an evaluation."""
        size = flat.size(params)
        pays = size <= _MOST_DENSE and _COSTLY * size**2 <= self.cost.entries < math.inf
        pays &= self.limits.checked  # a given tolerance is usually met before a Hessian has paid
        return (size <= ALWAYS_DENSE or pays) and not flat.is_sharded(params)

    def value_and_grad(self, params: Tree) -> tuple[jax.Array, Any, Tree]:
        """The value, the auxiliary output and the gradient."""
        return self.oracle(params, self.arrays)

    def curvature(self, params: Tree, direction: Tree) -> tuple[jax.Array, Tree]:
        """The slope along ``direction``, and the Hessian's product with it."""
        assert self.second is not None
        return self.second(params, self.arrays, direction)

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

    @property
    def has_penalty(self) -> bool:
        """Whether the objective may have a term that the values of the loss lack."""
        return self.prox is not None and self.quasi_newton() is None

    def init(self, params: Tree) -> Any:
        return self.method.init(params)

    def update(self, grads: Tree, state: Any, params: Tree, value: jax.Array) -> tuple[Tree, Any]:
        if isinstance(self.method, CallersMethod):
            return self.method.update(grads, state, params, value, self.arrays)
        method: optax.GradientTransformationExtraArgs = self.method
        method = method if self.prox is None else with_prox(method, self.prox)
        grad_fn = lambda params: self.value_and_grad(params)[2]
        return method.update(grads, state, params, value=value, grad_fn=grad_fn)
