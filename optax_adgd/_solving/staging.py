"""Getting functions and data into ``jax.jit``, so that data never causes a recompile."""

import dataclasses
import dis
import functools
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from optax_adgd._numerics.trees import Tree

_DYNAMIC = (jax.Array, np.ndarray, np.generic, float, complex)


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree without its arrays and floats: jit's cache key."""

    treedef: Any
    static: tuple[tuple[type, Hashable] | None, ...]
    captured: tuple[Hashable, ...]

    def fill(self, arrays: list[Any]) -> Any:
        remaining = iter(arrays)
        leaves = [next(remaining) if entry is None else entry[1] for entry in self.static]
        return self.treedef.unflatten(leaves)


def is_dynamic(leaf: Any) -> bool:
    return isinstance(leaf, _DYNAMIC)


def split(tree: Tree) -> tuple[Skeleton, list[Any]]:
    leaves, treedef = jax.tree.flatten(tree)
    constants = [leaf for leaf in leaves if not is_dynamic(leaf)]
    for leaf in constants:
        if not isinstance(leaf, Hashable):
            raise TypeError(
                f"A {type(leaf).__name__} was passed that is neither an array nor hashable. "
                "Convert it to arrays, register it as a pytree, or close over it in `fun`."
            )
    static = tuple(None if is_dynamic(leaf) else (type(leaf), leaf) for leaf in leaves)
    captured = tuple(key for leaf in constants for key in _captured(leaf, None, set()))
    return Skeleton(treedef, static, captured), [leaf for leaf in leaves if is_dynamic(leaf)]


class _Identity:
    """Compares by identity, and keeps its object alive so that the id is not reused."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.target is other.target

    def __hash__(self) -> int:
        return id(self.target)


def _captured(value: Any, home: dict[str, Any] | None, seen: set[int]) -> Iterator[Hashable]:
    """The numbers, arrays and functions that a function reads from outside itself.

    They are compiled in. In a notebook they are also rebound freely, and plain jit would
    go on silently with the old ones. Only the function's own module is followed.
    """
    if isinstance(value, int | float | complex | str):
        yield value if home is not None else None
    elif isinstance(value, _DYNAMIC):
        yield _Identity(value)
    elif isinstance(value, tuple) and home is not None:
        for item in value:
            yield from _captured(item, home, seen)
    elif isinstance(value, functools.partial):
        yield from _captured(value.func, home, seen)
    elif callable(value) and id(value) not in seen:
        seen.add(id(value))
        if home is not None:
            yield _Identity(value)
        if isinstance(value, types.FunctionType) and (home is None or home is value.__globals__):
            for outer in _outer_values(value):
                yield from _captured(outer, value.__globals__, seen)


def _outer_values(function: types.FunctionType) -> Iterator[Any]:
    code = function.__code__
    global_names, assigned = _names(code)
    yield from (function.__globals__.get(name) for name in global_names if name not in assigned)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        if name not in assigned and cell != types.CellType():  # an unbound cell is empty
            yield cell.cell_contents


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """The globals that ``code`` reads, and the outer names it assigns, such as counters."""
    instructions = list(dis.get_instructions(code))
    read = [op.argval for op in instructions if op.opname == "LOAD_GLOBAL"]
    assigned = {op.argval for op in instructions if op.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            nested_read, nested_assigned = _names(constant)
            read += nested_read
            assigned |= nested_assigned
    return tuple(read), frozenset(assigned)


def hoist(function: Callable[..., Any], *example: Any) -> tuple[Callable[..., Any], list[Any]]:
    """Returns ``pure`` and ``captured`` with ``pure(captured, *args) == function(*args)``.

    ``jax.closure_convert`` leaves integer tracers behind, which then leak from custom rules.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    jaxpr, treedef = traced.jaxpr, jax.tree.structure(shapes)

    def pure(captured: list[Any], *args: Any) -> Any:
        outputs = jax.core.eval_jaxpr(jaxpr, captured, *jax.tree.leaves(args))
        return jax.tree.unflatten(treedef, outputs)

    return pure, list(traced.consts)


def without_derivatives(function: Callable[[], Any]) -> Any:
    """``function()``, with everything that it closes over held constant."""
    pure, captured = hoist(function)
    return pure(jax.lax.stop_gradient(captured))
