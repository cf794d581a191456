"""Every smooth solver behind one signature, stopping when ``‖g‖ <= tolerance``.

Each returns the parameters, the evaluations, and
whether it claims success.
"""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.optimize

import optax_adgd as oa

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)  # it announces that it is unmaintained
    import jaxopt

MAX_STEPS = 3000
PAIRS = 16  # as many as ours keeps
OURS = "optax_adgd"
Answer = tuple[Any, Any, Any]
Objective = Callable[..., jax.Array]


def ours(fun: Objective, x0: Any, args: Any, tolerance: Any, budget: int = MAX_STEPS) -> Answer:
    sol = oa.minimize(fun, x0, args, atol=tolerance, max_steps=budget)
    return sol.params, sol.steps + 1, sol.success


def optax_lbfgs(
    fun: Objective, x0: Any, args: Any, tolerance: Any, budget: int = MAX_STEPS, pairs: int = 10
) -> Answer:
    """The loop of Optax's own guide, which reuses the line search's last gradient."""
    solver, value_fn = optax.lbfgs(memory_size=pairs), lambda x: fun(x, *args)

    def step(carry: Any) -> Any:
        x, state, calls = carry
        value, grad = optax.value_and_grad_from_state(value_fn)(x, state=state)
        updates, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=value_fn)
        return x + updates, state, calls + optax.tree.get(state, "num_linesearch_steps")

    def residual(state: Any) -> jax.Array:
        return jnp.linalg.norm(optax.tree.get(state, "grad"))

    def goes_on(carry: Any) -> jax.Array:
        return (carry[2] == 1) | ((residual(carry[1]) > tolerance) & (carry[2] < budget))

    x, state, calls = jax.lax.while_loop(goes_on, step, (x0, solver.init(x0), 1))
    return x, calls, residual(state) <= tolerance


def _optimistix(base: Any) -> Callable[..., Answer]:
    class ByGradient(base):
        """Optimistix stops on the step's length. This gives it everyone else's test."""

        def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
            small = jnp.linalg.norm(state.f_info.grad) <= options["tolerance"]
            return ~state.first_step & small, optimistix.RESULTS.successful

    def solve(fun: Objective, x0: Any, args: Any, tolerance: Any) -> Answer:
        sol: Any = optimistix.minimise(
            lambda x, args: fun(x, *args), ByGradient(0.0, 0.0), x0, args,
            options={"tolerance": tolerance}, max_steps=MAX_STEPS, throw=False,
        )  # fmt: skip
        return sol.value, sol.stats["num_steps"], sol.result == optimistix.RESULTS.successful

    return solve


def jaxopt_lbfgs(fun: Objective, x0: Any, args: Any, tolerance: Any) -> Answer:
    solver = jaxopt.LBFGS(
        lambda x: fun(x, *args), maxiter=MAX_STEPS, implicit_diff=False, verbose=False
    )
    goes_on = lambda c: (c.state.error > tolerance) & (c.state.num_fun_eval < MAX_STEPS)
    first = jaxopt.OptStep(x0, solver.init_state(x0))
    x, state = jax.lax.while_loop(goes_on, lambda carry: solver.update(*carry), first)
    return x, state.num_fun_eval, state.error <= tolerance


def scipy_lbfgsb(
    oracle: Callable[..., Any],
    x0: Any,
    args: Any,
    tolerance: float,
    budget: int = MAX_STEPS,
    pairs: int = 10,
) -> Answer:
    """``oracle`` is the compiled value and gradient. Any trial point may end the solve."""
    calls = 0

    def evaluate(flat: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal calls
        calls += 1
        x = flat.reshape(x0.shape).astype(x0.dtype)
        value, grad = oracle(x, *args)
        grad = np.asarray(grad, float).ravel()
        if np.linalg.norm(grad) <= tolerance:
            raise StopIteration(x)
        return float(value), grad

    options = {"ftol": 0, "gtol": 0, "maxfun": budget, "maxcor": pairs}
    try:
        result = scipy.optimize.minimize(
            evaluate, np.ravel(x0), jac=True, method="L-BFGS-B", options=options
        )
    except StopIteration as done:
        return done.value, calls, True
    return result.x.reshape(x0.shape).astype(x0.dtype), calls, False


JAX_SOLVERS: dict[str, Callable[..., Answer]] = {
    OURS: ours,
    "optax.lbfgs": optax_lbfgs,
    "Optimistix BFGS": _optimistix(optimistix.BFGS),
    "Optimistix L-BFGS": _optimistix(optimistix.LBFGS),
    "JAXopt L-BFGS": jaxopt_lbfgs,
}
