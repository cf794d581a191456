"""Each solver as a user would first call it, with its own stopping test.

Optax and Optimistix have no default tolerance, and get 1e-5 (1e-8 in float64). SciPy and
iminuit work in float64 on a loss and a gradient of the problem's own precision.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import iminuit
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import optax_adgd as oa
from experiments.benchmarks import peers
from experiments.benchmarks.peers import OURS, Answer, Objective

BUDGET = 10_000  # evaluations
Solver = Callable[[Objective, jax.Array, Any], Answer]


def _tolerance(x0: jax.Array) -> float:
    return 1e-8 if x0.dtype == np.float64 else 1e-5


def on_host(function: Callable[..., Any], x0: jax.Array, args: Any) -> Callable[..., Any]:
    compiled = jax.jit(function)
    wide = lambda array: np.asarray(array, float)
    return lambda x: jax.tree.map(wide, compiled(np.asarray(x, x0.dtype), *args))


def ours(fun: Objective, x0: jax.Array, args: Any) -> Answer:
    return peers.answer_of(oa.minimize(fun, x0, args, max_steps=BUDGET))


def _scipy(method: str, fun: Objective, x0: jax.Array, args: Any) -> Answer:
    oracle = on_host(jax.value_and_grad(fun), x0, args)
    with warnings.catch_warnings(action="ignore"):
        result = scipy.optimize.minimize(
            oracle, np.asarray(x0, float), jac=True, method=method, options={"maxiter": BUDGET}
        )
    return result.x, result.nfev, result.success


def _migrad(fun: Objective, x0: jax.Array, args: Any) -> Answer:
    value, grad = on_host(fun, x0, args), on_host(jax.grad(fun), x0, args)
    with warnings.catch_warnings(action="ignore"):
        fit = iminuit.Minuit(value, np.asarray(x0, float), grad=grad).migrad(BUDGET)
    return np.array(fit.values), fit.nfcn, fit.valid


@functools.partial(jax.jit, static_argnums=0)
def _optax(fun: Objective, x0: jax.Array, args: Any) -> Answer:
    steepness = jnp.minimum(jnp.linalg.norm(jax.grad(fun)(x0, *args)), 1000)
    return peers.optax_lbfgs(fun, x0, args, _tolerance(x0) * steepness, budget=BUDGET)


def _optimistix(solve: Any, solver: Any, fun: Objective, x0: jax.Array, args: Any) -> Answer:
    sol = solve(
        jax.tree_util.Partial(_unpacking, jax.tree_util.Partial(fun)),
        solver(_tolerance(x0), _tolerance(x0)),
        x0,
        args,
        max_steps=BUDGET,
        throw=False,
    )
    return sol.value, sol.stats["num_steps"], sol.result == optimistix.RESULTS.successful


def _unpacking(fun: Objective, x: jax.Array, args: Any) -> jax.Array:
    return fun(x, *args)


def _least_squares(residuals: Objective, x0: jax.Array, args: Any) -> Answer:
    values, slopes = on_host(residuals, x0, args), on_host(jax.jacfwd(residuals), x0, args)
    with warnings.catch_warnings(action="ignore"):
        result = scipy.optimize.least_squares(
            values, np.asarray(x0, float), slopes, max_nfev=BUDGET
        )
    return result.x, result.nfev, result.success


MINIMIZERS: dict[str, Solver] = {
    OURS: ours,
    "SciPy BFGS": functools.partial(_scipy, "BFGS"),
    "SciPy L-BFGS-B": functools.partial(_scipy, "L-BFGS-B"),
    "iminuit Migrad": _migrad,
    "optax.lbfgs": _optax,
    "Optimistix BFGS": functools.partial(_optimistix, optimistix.minimise, optimistix.BFGS),
}
# These see the residuals, not just their sum of squares, and an evaluation is a Jacobian.
FITTERS: dict[str, Solver] = {
    "SciPy least_squares": _least_squares,
    "Optimistix Levenberg-Marquardt": functools.partial(
        _optimistix, optimistix.least_squares, optimistix.LevenbergMarquardt
    ),
}
