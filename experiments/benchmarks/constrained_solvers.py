"""The solvers of ``bench-constraints``, and the test that judges their answers."""

import importlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import optax_adgd as oa
from experiments.benchmarks.constrained_cases import Case

_MOST_ITERATIONS = 1000


class Answer(NamedTuple):
    params: np.ndarray
    claimed: bool


def ours(case: Case) -> Answer:
    constraints = oa.Constraint(case.g, case.lower, case.upper)
    prox = oa.prox.box(*case.box) if case.box else None
    sol = oa.minimize(case.loss, case.x0, prox=prox, constraints=constraints)
    return Answer(np.asarray(sol.params, float), bool(sol.success))


def _in_scipys_terms(case: Case, g: Any, jacobian: Any) -> dict[str, Any]:
    """With the equalities apart from the inequalities, as SLSQP wants them."""

    def part(rows: np.ndarray) -> scipy.optimize.NonlinearConstraint:
        more = {"jac": lambda x: np.asarray(jacobian(x))[rows]} if jacobian else {}
        sides = case.lower[rows], case.upper[rows]
        return scipy.optimize.NonlinearConstraint(lambda x: g(x)[rows], *sides, **more)

    is_equality = case.lower == case.upper
    sides = case.box and [np.broadcast_to(side, case.x0.shape).astype(float) for side in case.box]
    return {
        "constraints": [part(rows) for rows in (is_equality, ~is_equality) if rows.any()],
        "bounds": sides and scipy.optimize.Bounds(*sides),
    }


def by_scipy(method: str, tol: float = 1e-10) -> Callable[[Case], Answer]:
    """With exact first derivatives."""

    def solve(case: Case) -> Answer:
        both, g = jax.jit(jax.value_and_grad(case.loss)), jax.jit(case.g)
        terms = _in_scipys_terms(case, lambda x: np.asarray(g(x)), jax.jit(jax.jacfwd(case.g)))
        loss, options = lambda x: tuple(map(np.array, both(x))), {"maxiter": _MOST_ITERATIONS}
        with warnings.catch_warnings(action="ignore"):
            try:
                found = scipy.optimize.minimize(
                    loss, case.x0, jac=True, method=method, tol=tol, options=options, **terms
                )
            except ValueError:  # trust-constr has left the bounds, and met a NaN
                return Answer(case.x0, False)
        return Answer(found.x, bool(found.success))

    return solve


def by_slsqp_jax(case: Case) -> Answer:
    peer = importlib.import_module("slsqp_jax")
    terms, options = _in_scipys_terms(case, case.g, None), {"max_steps": _MOST_ITERATIONS}
    with warnings.catch_warnings(action="ignore"):
        found = peer.minimize_like_scipy(case.loss, jnp.asarray(case.x0), options=options, **terms)
    return Answer(np.asarray(found.value), bool(peer.is_successful(found.stats["slsqp_result"])))


def is_minimum(case: Case, params: np.ndarray, tolerance: float) -> bool:
    """Whether it is feasible, and SLSQP in float64 cannot gain from there.

    Both are in the units in which the ``case`` was written.
    """
    with jax.enable_x64():
        entries, (lowest, highest) = case.g(params), case.box or (-np.inf, np.inf)
        excess = case.lower - entries, entries - case.upper, lowest - params, params - highest
        if not np.concatenate(excess).max() <= tolerance:
            return False
        best = case.loss(by_scipy("SLSQP", 1e-15)(case._replace(x0=params)).params)
        return bool(abs(case.loss(params) - best) <= tolerance * (abs(best) + 0.01))
