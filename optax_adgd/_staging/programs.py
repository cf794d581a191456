"""Reusing a compiled program exactly when it computes the same.

``stage`` traces a caller's function as it is now. ``run`` compiles one of ours on arguments that
hold such traces, or finds that it already has.
"""

import collections
import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from optax_adgd._numerics import internals
from optax_adgd._staging import advice, closures, data, progress
from optax_adgd._staging.fingerprint import fingerprint
from optax_adgd._staging.rewriting import has_rules, rewrite

T = TypeVar("T")

CAPACITY = 64  # compiled programs; the one used longest ago makes room
_COMPILES_AGAIN = (
    "This function compiles again at every call, because optax_adgd cannot compare its traces: {} "
    "Put the whole call under `jax.jit`, which compiles once."
)


@dataclasses.dataclass(frozen=True)
class _Program:
    key: Hashable  # None for one that is compiled on every call
    results: Any  # their treedef
    jaxpr: Any = dataclasses.field(compare=False)
    callbacks: list[Any] = dataclasses.field(compare=False)
    differentiable: bool = False  # whether it has the derivatives of the function that was traced
    obstacle: str = ""  # why it has no key
    # The program whose callbacks are in its list, once for each compiled program that is using it.
    borrowers: list[Any] = dataclasses.field(default_factory=list, compare=False, repr=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Staged:
    """A function for arguments like those that it was traced on."""

    arrays: list[Any]
    floats: dict[str, Any]  # a vector for each dtype, since every argument of a call costs time
    places: tuple[Any, ...] = dataclasses.field(metadata={"static": True})
    program: _Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        constants = [self.floats[kind][i] if kind else self.arrays[i] for kind, i in self.places]
        return closures.Pure(self.program.jaxpr, self.program.results)(constants, *args)


def stage(function: Callable[..., Any], *example: Any) -> tuple[Staged, Any]:
    """The traced function, and the shapes of its result."""
    traced, shapes = closures.trace(function, *example)
    results = jax.tree.structure(shapes)
    try:
        return _reusable(traced, results), shapes
    except Exception as error:  # a later JAX, or another library, may put anything in a jaxpr
        places = tuple(("", index) for index in range(len(traced.consts)))
        program = _Program(None, results, traced.jaxpr, [], obstacle=str(error) or repr(error))
        return Staged(list(traced.consts), {}, places, program), shapes


def _reusable(traced: Any, results: Any) -> Staged:
    """Raises an error unless it understands the whole trace."""
    jaxpr, constants, callbacks = rewrite(traced)
    groups: dict[str, list[Any]] = collections.defaultdict(list)
    variable: Any
    places = []
    for variable, value in zip(jaxpr.invars, constants, strict=False):
        if not isinstance(variable.aval, internals.ShapedArray):
            raise TypeError(f"{variable.aval} is not an array.")
        is_number = variable.aval.shape == () and not isinstance(value, jax.Array)
        kind = variable.aval.dtype.name if is_number else ""
        places.append((kind, len(groups[kind])))
        groups[kind].append(value if isinstance(value, jax.Array) else np.asarray(value).view())
    arrays = groups.pop("", [])
    floats = {kind: np.array(numbers, kind) for kind, numbers in groups.items()}
    differentiable = not (callbacks or has_rules(traced.jaxpr))
    program = _Program(fingerprint(jaxpr), results, jaxpr, callbacks, differentiable)
    return Staged(arrays, floats, tuple(places), program)


def has_callbacks(tree: Any) -> bool:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Staged))
    return any(isinstance(node, Staged) and node.program.callbacks for node in nodes)


class _Entry(NamedTuple):
    compiled: Callable[..., Any]
    programs: list[_Program]


_entries: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
_entries_lock = threading.RLock()
_unkept: set[Hashable] = set()


def run(function: Callable[..., T], *args: Any, announce: bool = False) -> T:
    """``jit(function)(*args)``, for a global function. Leaves other than arrays are static."""
    # A program may read a NumPy array in place, and still be running when its owner changes it.
    copy = lambda leaf: jax.device_put(leaf.copy()) if isinstance(leaf, np.ndarray) else leaf
    with _prepared(function, jax.tree.map(copy, args), announce) as program:
        return program()


def on_demand(
    stack: contextlib.ExitStack,
    announce: bool,
    function: Callable[..., T],
    *args: Any,
    donates: bool = False,
) -> Callable[..., T]:
    """``partial(jit(function), *args)``, for any thread until ``stack`` closes.

    If it ``donates``, the argument after ``args`` is overwritten.
    """
    first_call, programs = threading.Lock(), list[Callable[..., T]]()

    def call(*more: Any) -> T:
        with first_call:  # so that it compiles once
            if not programs:
                program = stack.enter_context(_prepared(function, args, announce, donates))
                result = program(*more)
                programs.append(program)
                return result
        return programs[0](*more)

    return call


@contextlib.contextmanager
def _prepared(
    function: Callable[..., T], args: Any, announce: bool, donates: bool = False
) -> Iterator[Callable[..., T]]:
    skeleton, arrays = data.split(args)
    nodes = jax.tree.leaves(args, is_leaf=lambda node: isinstance(node, Staged))
    programs = [node.program for node in nodes if isinstance(node, Staged)]
    filled = lambda xs, *more: function(*skeleton.fill(xs), *more)
    compiled = jax.jit(filled, donate_argnums=1 if donates else ())
    entry = fresh = _Entry(compiled, programs)
    calls_back = any(program.callbacks for program in programs)
    # A callback of a traced program runs at some later time, when its list may hold another.
    deferred = calls_back and (closures.is_tracing() or closures.has_tracers(arrays))
    unknown = any(program.key is None for program in programs)
    is_kept = not (deferred or unknown or any(s and callable(s[1]) for s in skeleton.static))
    if obstacle := next(filter(None, (program.obstacle for program in programs)), None):
        _note_compiling_again(function, obstacle)
    with contextlib.ExitStack() as stack:
        with _entries_lock:  # or another thread could take a new program from its own maker
            if is_kept:
                entry = _find((function, skeleton, tuple(map(jax.typeof, arrays))), fresh)
            if is_kept and calls_back:
                entry = stack.enter_context(_lent(entry, fresh))
        if announce and entry is fresh and not closures.is_tracing():
            progress.say_compiling()
        program = functools.partial(entry.compiled, arrays)
        if is_kept and calls_back:
            yield lambda *more: jax.block_until_ready(program(*more))
        else:
            yield program


def _note_compiling_again(function: Callable[..., Any], obstacle: str) -> None:
    """The first time, it had to compile anyway."""
    if (function, obstacle) in _unkept:
        advice.warn(_COMPILES_AGAIN.format(obstacle))
    _unkept.add((function, obstacle))


def call(function: Callable[..., T], *arrays: Any) -> T:
    """``jit(function)(*arrays)``, for a caller's function as it is now."""
    if not closures.is_tracing():
        closures.forget_conversions()
        staged, _ = stage(function, *arrays)
        if not closures.has_tracers((staged, arrays)):  # which might be for a derivative
            return run(Staged.__call__, staged, *arrays)
    return jax.jit(lambda *args: function(*args))(*arrays)


def _find(key: Hashable, fresh: _Entry) -> _Entry:
    with _entries_lock:
        entry = _entries.setdefault(key, fresh)
        _entries.move_to_end(key)
        while len(_entries) > CAPACITY:
            _entries.popitem(last=False)
    return entry


@contextlib.contextmanager
def _lent(entry: _Entry, fresh: _Entry) -> Iterator[_Entry]:
    """The kept entry with this call's callbacks, or the fresh one if another call has that.

    The compiled programs of one solve share their lists, so it is the lists that are lent.
    """
    pairs = list(zip(entry.programs, fresh.programs, strict=True))
    if any(other is not own for kept, own in pairs for other in kept.borrowers):
        yield fresh
        return
    for kept, own in pairs:
        kept.callbacks[:] = own.callbacks
        kept.borrowers.append(own)
    try:
        yield entry
        jax.effects_barrier()
    finally:
        with _entries_lock:
            for kept, _ in pairs:
                kept.borrowers.pop()
                if not kept.borrowers:
                    kept.callbacks.clear()
