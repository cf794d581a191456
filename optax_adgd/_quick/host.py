"""The quick stage in NumPy, around the compiled derivatives of the loss."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_adgd._numerics import arrays, flat, trees
from optax_adgd._numerics.arrays import Array
from optax_adgd._problem import rows
from optax_adgd._problem.problem import Problem
from optax_adgd._quick import derivatives, rounds
from optax_adgd._quick.derivatives import Evaluation, Influences, Loss
from optax_adgd._quick.result import Attempt
from optax_adgd._quick.state import Box
from optax_adgd._staging import devices as placement
from optax_adgd._staging import programs, threads

_BLOCK_ENTRIES = 1 << 21  # that a block reads in an evaluation, to outweigh the cost of a call
_CHUNK_ENTRIES = 1 << 16  # of the matrices of all its problems; more leave the cache
_LANES, _LOOP_LANES = (8, 256), 32  # the second for a loss whose cost is unknown


class Programs(NamedTuple):
    """Each is compiled when it is first called, for blocks of so many ``lanes``."""

    first: Callable[..., Any]
    second: Callable[..., Any]
    differences: Callable[..., Any]
    lanes: int


def suits(problem: Problem, more: Any = (), devices: tuple[Any, ...] = ()) -> bool:
    """Whether all is at hand on one device, and NumPy can hold what differs among the problems."""
    if placement.namespace_for((problem, more)) is not np:
        return False
    at_hand = filter(trees.is_on_device, jax.tree.leaves((problem, more)))
    places = set(devices).union(*(leaf.sharding.device_set for leaf in at_hand))
    queue = rows.queue(problem)
    dtypes = (leaf.dtype for leaf in jax.tree.leaves((queue, problem.outputs)))
    has_keys = any(jax.dtypes.issubdtype(dtype, jax.dtypes.extended) for dtype in dtypes)
    is_accelerated = bool(queue) and any(device.platform != "cpu" for device in places)
    return not (len(places) > 1 or has_keys or is_accelerated)


def with_data_in_place(problem: Problem) -> Problem:
    """What the loss reads for all problems goes to the device once."""
    put = lambda node: jax.device_put(node) if isinstance(node, np.ndarray) else node
    read = {name: getattr(problem, name) for name in ("arrays", "oracle", "second", "jacobian")}
    return problem._replace(**jax.tree.map(put, read, is_leaf=rows.is_rows))


def chunks_of(problem: Problem, lanes: int, more: Any = ()) -> list[tuple[Problem, Any]]:
    """A few blocks each, with their ``Rows`` in NumPy. A single problem is one chunk."""
    if not (queue := rows.queue((problem, more))):
        return [(problem, more)]
    count, queue = len(queue[0]), list(map(np.asarray, queue))
    most = _CHUNK_ENTRIES // flat.size(problem.like) ** 2 // lanes
    size = lanes * max(min(most, math.ceil(count / lanes / threads.cores())), 1)
    shares = ([array[begin : begin + size] for array in queue] for begin in range(0, count, size))
    return [rows.with_queue((problem._replace(progress=False), more), share) for share in shares]


def lanes_for(problem: Problem, wanted: int | None = None) -> int:
    """By default from one problem's cost alone, so that batches of all sizes share programs."""
    if not (queue := rows.queue(problem)):
        return 1
    if wanted is not None:
        return min(wanted, len(queue[0]), problem.most_lanes)
    if programs.has_callbacks(problem.oracle):  # which may be costly, and gain nothing from lanes
        return 1
    entries = max(problem.cost.entries, 1)
    lanes = _LOOP_LANES if entries == math.inf else np.clip(_BLOCK_ENTRIES / entries, *_LANES)
    return 1 << int(math.log2(min(lanes, problem.most_lanes)))


def programs_of(problem: Problem, lanes: int, stack: contextlib.ExitStack) -> Programs:
    loss = Loss.of(problem)
    first = loss._replace(second=None, oracle=None if problem.jacobian else loss.oracle)
    second = loss._replace(jacobian=None)
    program = functools.partial(programs.on_demand, stack, problem.progress)
    return Programs(
        program(derivatives.first, first),
        program(derivatives.second, second),
        program(derivatives.second, second._replace(second=None)),
        lanes,
    )


class Derivatives(NamedTuple):
    programs: Programs
    queue: list[np.ndarray]  # of the loss's arrays
    stopped: threading.Event

    def first(self, index: Array, position: Array, units: Array) -> Evaluation:
        blocks = self._in_blocks(self.programs.first, index, position, units)
        return _joined([found for found, _ in blocks], len(index), -1)

    def linearized(self, index: Array, position: Array, units: Array) -> Influences:
        blocks = self._in_blocks(self.programs.first, index, position, units)
        return _joined([found for _, found in blocks], len(index), 0)

    def second(
        self,
        index: Array,
        position: Array,
        units: Array,
        directions: Array,
        box: Box,
        exact: bool = True,
    ) -> Array:
        program = self.programs.second if exact else self.programs.differences
        inputs = position, units, directions, box.or_infinite(position)
        return _joined(self._in_blocks(program, index, *inputs), len(index), -1)

    def _in_blocks(self, program: Callable[..., Any], index: Array, *inputs: Any) -> Iterator[Any]:
        """The last block is filled up with its last problem."""
        lanes, count = self.programs.lanes, len(index)
        for begin in range(0, count, lanes):
            if self.stopped.is_set():
                raise InterruptedError
            places = np.minimum(np.arange(begin, begin + lanes), count - 1)
            block = inputs if count == lanes else arrays.taken(inputs, places)
            yield program([array[index[places]] for array in self.queue], *block)


def _joined(blocks: Iterable[Any], count: int, axis: int) -> Any:
    def join(*parts: jax.Array) -> np.ndarray:
        whole = np.concatenate(parts, axis) if len(parts) > 1 else np.asarray(parts[0])
        return whole[..., :count] if axis else whole[:count]

    return jax.tree.map(join, *blocks)


def attempt(problem: Problem, compiled: Programs, stopped: threading.Event) -> Attempt:
    """Of one of the ``chunks_of`` a problem."""
    loss = Derivatives(compiled, rows.queue(problem.arrays), stopped)
    return rounds.attempt(np, problem, loss)
