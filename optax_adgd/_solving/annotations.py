"""What a solution keeps of its call, for ``best``, ``uncertainty`` and ``profile`` to read."""

import dataclasses
from typing import Any

import jax

from optax_adgd._methods import box
from optax_adgd._numerics import flat, trees
from optax_adgd._problem import columns, fixing, rows
from optax_adgd._problem.problem import Problem
from optax_adgd._solving.solution import Ranges, Solution
from optax_adgd._staging import closures
from optax_adgd._staging import devices as placement

MOST_PROFILED = 4096  # parameters; a larger solve should not pay for ranges that no one will read


def annotated(solution: Solution, problem: Problem, held: fixing.Held | None) -> Solution:
    """``held`` has the fixed parameters, unless the problem's box holds them."""
    constraints = solution.constraints
    assert constraints is not None
    restart, prox = problem.start.restart, problem.prox if box.is_box(problem.prox) else None
    origin = problem.start.params if restart is None or restart.origin is None else restart.origin
    value, origin, prox, held = closures.held_constant((solution.value, origin, prox, held))
    xp, like = placement.namespace_for((value, origin, prox, held)), problem.like
    value, on_bound, ranges = xp.asarray(value), constraints.on_bound, None
    if held:
        masks = jax.tree.leaves(held.mask)
        on_bound = [xp.where(m, box.FIXED, old) for m, old in zip(masks, on_bound, strict=True)]
    if flat.size(like) == trees.size(like) <= MOST_PROFILED and not _is_spread(problem):
        prox = fixing.with_equal_bounds(prox, held, like) if held else prox
        ranges = _ranges(xp, prox, origin, like, value.shape)
    made = xp.sign(value) * xp.sqrt(abs(value)), on_bound, ranges
    root, on_bound, ranges = made if xp is jax.numpy else placement.beside(solution, made)
    constraints = constraints._replace(on_bound=on_bound, ranges=ranges)
    return dataclasses.replace(solution, constraints=constraints, root_of_value=root)


def _is_spread(problem: Problem) -> bool:
    in_a_mesh = not jax.sharding.get_abstract_mesh().empty
    return in_a_mesh or flat.is_sharded(rows.example(problem.start.params))


def _ranges(xp: Any, prox: Any, origin: Any, like: Any, batch: tuple[int, ...]) -> Ranges:
    count, dtype = batch[0] if batch else 1, trees.scalar_dtype(like)
    start = columns.of_tree(xp, origin, count, dtype)
    far = xp.full_like(start, xp.inf)
    sides = [-far, far]
    if prox is not None:
        sides = [columns.of_tree(xp, side, count, dtype) for side in columns.sides(xp, prox, like)]
    finite = map(xp.nan_to_num, (*sides, abs(start)))  # or `jax_debug_infs` would stop every solve
    return Ranges(*(part.T if batch else part[:, 0] for part in finite))
