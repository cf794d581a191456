"""The warnings with which a solve begins: at most one for each argument."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from optax_adgd._problem import conversions, rows, slips
from optax_adgd._problem.objective import Objective
from optax_adgd._problem.problem import Problem
from optax_adgd._problem.residuals import mentions_squares
from optax_adgd._staging import advice, traces


def warn(problem: Problem, objective: Objective) -> None:
    example = rows.example((problem.start.params, problem.arrays))
    traced, constants = objective.traced(*example)
    losses: dict[str, str] = {}
    for name, loss in _losses(problem, objective, traced.jaxpr, constants):
        if loss:
            losses.setdefault(name, loss)
    for name, loss in losses.items():
        advice.warn(f"`{name}` {loss}")
    if mentions_squares(traced.jaxpr):
        jaxpr = objective.traced_value(*example)[0].jaxpr
        for message in set(slips.in_shapes(traces.origin(jaxpr, jaxpr.outvars[0])[0])):
            advice.warn(message)


def _losses(
    problem: Problem, objective: Objective, jaxpr: Any, constants: list[Any]
) -> Iterator[tuple[str, str | None]]:
    start, args = objective.given
    for name, leaf in _named("x0", start):
        if not conversions.wraps(leaf):  # which becomes a float anyway
            yield name, conversions.loss_in(leaf, has_differences=False)
    inner = traces.inner_constants(jaxpr)
    closed_over = slips.closed_over(objective.fun, [*constants, *inner.values()])
    named = [*_named("args", args), *closed_over]
    for name, leaf in named:
        yield name, conversions.loss_in(leaf)

    # The trace's inputs are its constants, the parameters and the arrays.
    inputs = [*constants, *jax.tree.leaves((problem.start.params, problem.arrays))]
    is_integer = lambda x: isinstance(x, np.ndarray) and x.dtype.kind in "iu" and x.size > 0
    integers = {
        variable: (name, given)
        for name, given in named
        if is_integer(given)
        for variable, array in [*zip(jaxpr.invars, inputs, strict=True), *inner.items()]
        if array is given or (is_integer(array) and slips.became(given, array))
    }
    yield from slips.in_integers(jaxpr, integers)


def _named(name: str, tree: Any) -> list[tuple[str, Any]]:
    return [(name + jax.tree_util.keystr(path), x) for path, x in jax.tree.leaves_with_path(tree)]
