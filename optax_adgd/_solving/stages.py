"""Which stages a solve has, in which order they run, and where."""

import contextlib
import functools
import threading
from typing import Any

import jax
import numpy as np

from optax_adgd._careful import lanes as scheduling
from optax_adgd._careful import leftovers, rounds
from optax_adgd._numerics import flat, trees
from optax_adgd._problem import restarts, rows
from optax_adgd._problem.objective import Objective
from optax_adgd._problem.problem import ALWAYS_DENSE, Problem
from optax_adgd._problem.status import UNCONFIRMED
from optax_adgd._quick import compiled, host
from optax_adgd._second_order.accuracy import SINGLE_EPS
from optax_adgd._solving.solution import Solution
from optax_adgd._staging import closures, programs, threads
from optax_adgd._staging import devices as placement
from optax_adgd._staging.progress import Bar

_ALWAYS_QUICK, _MOST_QUICK = 128, 512  # parameters; between them, if the loss is costly enough


def planned(problem: Problem, objective: Objective) -> Problem:
    """Says whether the solve has a quick stage, and gives a fit its Jacobian."""
    params = rows.example(problem.start.params)
    size, is_default = flat.size(params), problem.chooses_model and problem.quasi_newton()
    most = _MOST_QUICK if problem.cost.outweighs(size) else _ALWAYS_QUICK
    is_spread = flat.is_sharded(params) or not jax.sharding.get_abstract_mesh().empty
    suits = 0 < size <= most and trees.epsilon(params) <= SINGLE_EPS and not is_spread
    if not (is_default and suits and restarts.suits_default(problem)):
        return problem
    if size <= ALWAYS_DENSE:
        problem = problem.with_jacobian(objective)
    return problem._replace(is_quick=problem.limits.checked or problem.jacobian is not None)


def solve(problem: Problem, lanes: int | None, devices: tuple[Any, ...]) -> Solution:
    """The quick stage if there is one, and the careful stage for whatever that leaves."""
    is_batch = bool(rows.queue(problem))
    if not problem.is_quick:
        alone = (scheduling.solve, problem, lanes, devices) if is_batch else (rounds.solve, problem)
        return programs.run(*alone, announce=problem.progress)
    is_hosted = host.suits(problem, devices=devices)
    solution = _on_the_host(problem, lanes) if is_hosted else _compiled(problem, lanes, devices)
    if problem.progress and (is_hosted or not is_batch):  # a compiled batch counts its blocks
        _report_the_end(problem, solution)
    return solution


def _compiled(problem: Problem, lanes: int | None, devices: tuple[Any, ...]) -> Solution:
    if devices:
        lanes = min(lanes or scheduling.default_lanes(problem, devices), problem.most_lanes)
    run = functools.partial(programs.run, announce=problem.progress)
    attempt = run(compiled.attempt, problem, lanes, devices)
    solution = attempt.solution
    if closures.has_tracers(attempt) or UNCONFIRMED in _statuses(solution):
        solution = run(leftovers.solve_spread, problem, attempt, devices)
    return solution if devices else programs.run(rows.only, solution)


def _statuses(solution: Solution) -> np.ndarray:
    """Those that this process holds."""
    return np.concatenate([np.asarray(shard.data) for shard in solution.status.addressable_shards])


def _on_the_host(problem: Problem, wanted_lanes: int | None) -> Solution:
    """Each chunk of a batch goes through both stages in one thread."""
    problem, queue = host.with_data_in_place(problem), rows.queue(problem)
    lanes = host.lanes_for(problem, wanted_lanes)
    chunks = host.chunks_of(problem, lanes)
    with contextlib.ExitStack() as stack:
        derivatives, shared = host.programs_of(problem, lanes, stack), rows.emptied(chunks[0][0])
        careful = programs.on_demand(stack, problem.progress, leftovers.solve, shared)

        def solve_chunk(chunk: tuple[Problem, Any], stopped: threading.Event) -> Solution:
            attempt = host.attempt(chunk[0], derivatives, stopped)
            left = np.flatnonzero(attempt.solution.status == UNCONFIRMED)
            solution = jax.tree.map(np.array, attempt.solution) if len(left) else attempt.solution
            while len(left) and not stopped.is_set():
                chosen, left = left[:lanes], left[lanes:]
                found = careful(*_block((rows.queue(chunk[0]), attempt), chosen, lanes))
                for whole, part in zip(*map(jax.tree.leaves, (solution, found)), strict=True):
                    whole[chosen] = np.asarray(part)[: len(chosen)]
            return solution

        counted = len(queue[0]) if queue and problem.progress else 0
        found = threads.map_chunks(solve_chunk, chunks, counted)
    return placement.beside(problem, found if queue else rows.only(found))


def _block(tree: Any, chosen: np.ndarray, size: int) -> Any:
    """Filled up with zeros, which as a status mean that there is nothing to do."""
    zeros = lambda leaf: np.zeros((size - len(chosen), *leaf.shape[1:]), leaf.dtype)
    return jax.tree.map(lambda leaf: np.concatenate([leaf[chosen], zeros(leaf)]), tree)


def _report_the_end(problem: Problem, solution: Solution) -> None:
    if rows.queue(problem):
        Bar().report("problem", len(solution.status), len(solution.status), True, solution.status)
    else:
        numbers = {"value": solution.value, "residual": solution.residual}
        Bar().report("step", solution.steps, problem.limits.max_steps, True, **numbers)
