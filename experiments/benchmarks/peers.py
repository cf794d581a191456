"""Every smooth solver behind one signature, stopping when ``‖g‖ <= tolerance``.

Each returns the parameters, the evaluations, and whether it claims success. Ours add the
products with the Hessian.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import lineax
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
WITH_ATOL = "optax_adgd with atol"
Answer = tuple[Any, ...]
Objective = Callable[..., jax.Array]


def answer_of(sol: oa.Solution) -> Answer:
    return sol.params, sol.steps + 1, sol.success, sol.hessian_products


def ours_with_atol(
    fun: Objective, x0: Any, args: Any, tolerance: Any, budget: int = MAX_STEPS
) -> Answer:
    return answer_of(oa.minimize(fun, x0, args, atol=tolerance, max_steps=budget))


def optax_lbfgs(
    fun: Objective, x0: Any, args: Any, tolerance: Any, budget: int = MAX_STEPS, pairs: int = 10
) -> Answer:
    """The loop of Optax's own guide, which reuses the line search's last gradient."""
    solver, value_fn = optax.lbfgs(memory_size=pairs), lambda x: fun(x, *args)

    def step(carry: Any) -> Any:
        x, state, calls = carry
        value, grad = optax.value_and_grad_from_state(value_fn)(x, state=state)
        updates, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=value_fn)
        return (
            optax.apply_updates(x, updates),
            state,
            calls + optax.tree.get(state, "num_linesearch_steps"),
        )

    def residual(state: Any) -> jax.Array:
        return optax.tree.norm(optax.tree.get(state, "grad"))

    def goes_on(carry: Any) -> jax.Array:
        return (carry[2] == 1) | ((residual(carry[1]) > tolerance) & (carry[2] < budget))

    x, state, calls = jax.lax.while_loop(goes_on, step, (x0, solver.init(x0), 1))
    return x, calls, residual(state) <= tolerance


def _optimistix(base: Any, **settings: Any) -> Callable[..., Answer]:
    fits = base is optimistix.LevenbergMarquardt

    class ByGradient(base):
        """Optimistix stops on the step's length. This gives it everyone else's test."""

        def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
            grad = 2 * state.f_info.compute_grad() if fits else state.f_info.grad
            small = jnp.linalg.norm(grad) <= options["tolerance"]
            return ~state.first_step & small, optimistix.RESULTS.successful

    def solve(
        fun: Objective, x0: Any, args: Any, tolerance: Any, budget: int = MAX_STEPS
    ) -> Answer:
        sol: Any = (optimistix.least_squares if fits else optimistix.minimise)(
            lambda x, args: fun(x, *args),
            ByGradient(0.0, 0.0, **settings),
            x0,
            args,
            options={"tolerance": tolerance},
            max_steps=budget,
            throw=False,
        )
        return sol.value, sol.stats["num_steps"], sol.result == optimistix.RESULTS.successful

    return solve


def levenberg_marquardt(normal: bool) -> Callable[..., Answer]:
    """Takes the residuals in place of the loss. ``normal`` trades QR's accuracy for speed."""
    linear = lineax.Normal(lineax.Cholesky()) if normal else lineax.QR()
    return _optimistix(optimistix.LevenbergMarquardt, linear_solver=linear)


def jaxopt_lbfgs(
    fun: Objective, x0: Any, args: Any, tolerance: Any, pairs: int = 10, bounds: Any = None
) -> Answer:
    """Counts the points that it evaluates. Its own count has repeats, which XLA merges."""
    kind, more = (jaxopt.LBFGS, ()) if bounds is None else (jaxopt.LBFGSB, (bounds,))
    solver = kind(lambda x: fun(x, *args), history_size=pairs, implicit_diff=False, verbose=False)
    goes_on = lambda c: (c.state.error > tolerance) & (c.state.num_linesearch_iter < MAX_STEPS)
    first = jaxopt.OptStep(x0, solver.init_state(x0, *more))
    x, state = jax.lax.while_loop(goes_on, lambda carry: solver.update(*carry, *more), first)
    return x, state.num_linesearch_iter + 1, state.error <= tolerance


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


def ours_by_default(
    fun: Objective, x0: Any, args: Any, tolerance: Any, budget: int = MAX_STEPS
) -> Answer:
    """The default call, which ignores the common tolerance and checks its answer."""
    return answer_of(oa.minimize(fun, x0, args, max_steps=budget))


JAX_PEERS: dict[str, Callable[..., Answer]] = {
    "optax.lbfgs": optax_lbfgs,
    f"optax.lbfgs, {PAIRS} pairs": functools.partial(optax_lbfgs, pairs=PAIRS),
    "Optimistix BFGS": _optimistix(optimistix.BFGS),
    "Optimistix L-BFGS": _optimistix(optimistix.LBFGS),
    f"Optimistix L-BFGS, {PAIRS} pairs": _optimistix(optimistix.LBFGS, history_length=PAIRS),
    "JAXopt L-BFGS": jaxopt_lbfgs,
    f"JAXopt L-BFGS, {PAIRS} pairs": functools.partial(jaxopt_lbfgs, pairs=PAIRS),
}
JAX_SOLVERS: dict[str, Callable[..., Answer]] = {WITH_ATOL: ours_with_atol, **JAX_PEERS}
