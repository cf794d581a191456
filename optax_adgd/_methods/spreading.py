"""Matching a strength or a bound, however it was written, to the parameters' tree."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adgd._numerics.trees import Tree
from optax_adgd._staging import data


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Listed:
    """A list of numbers: one for each entry of an array, or for each leaf of a list."""

    values: Any


def normalised(numbers: Tree, name: str, absent: Any = None) -> Tree:
    """With lists of numbers as ``Listed``, and ``absent`` for ``None``."""

    def convert(node: Any) -> Any:
        if node is None:
            return absent
        if not _is_table(node):
            return data.as_data(node, name)
        entries = np.array(node, object)
        return Listed(np.where(np.equal(entries, np.array(None)), absent, entries).astype(float))

    return jax.tree.map(convert, numbers, is_leaf=lambda node: node is None or _is_table(node))


def _is_table(node: Any) -> bool:
    return type(node) in (list, tuple) and len(node) > 0 and _shape(node) is not None


def _shape(node: Any) -> tuple[int, ...] | None:
    """Of nested lists of plain numbers, if they are rectangular."""
    if type(node) not in (list, tuple):
        return () if node is None or isinstance(node, int | float | np.number) else None
    shapes = set(map(_shape, node))
    first = shapes.pop() if len(shapes) == 1 else None
    return None if first is None else (len(node), *first)


class _NoSuchParameterError(ValueError):
    pass


def spread(
    numbers: Tree, params: Tree, xp: Any = jnp, absent: Any = None, name: str | None = None
) -> Tree:
    """``numbers`` as a full tree like ``params``, each leaf in its parameter's real dtype.

    If there is a number for what is ``absent``, a dict may leave keys out.
    """
    try:
        return _spread(xp, absent, numbers, params)
    except _NoSuchParameterError:
        raise
    except (ValueError, TypeError) as error:
        rule = f"match the parameters' structure and shapes, {jax.tree.map(np.shape, params)}"
        raise ValueError(
            f"{name} must {rule}: {error}"
            if name
            else f"Strengths and bounds must be a number or {rule}: {error} For SciPy's list of "
            "`(lower, upper)` pairs, pass `box(*zip(*pairs))`."
        ) from error


def _spread(xp: Any, absent: Any, numbers: Tree, params: Tree) -> Tree:
    if params is None:
        return None
    if isinstance(numbers, dict) and not numbers and absent is not None:
        numbers = absent
    if jax.tree_util.all_leaves([params]):
        if isinstance(numbers, dict):
            raise ValueError(f"an array has no names such as {list(numbers)}.")
        values = numbers.values if isinstance(numbers, Listed) else numbers
        return xp.asarray(values, _real_dtype(params))
    treedef: Any
    keyed, treedef = jax.tree.flatten_with_path(params, is_leaf=lambda node: node is not params)
    parts = [part for _, part in keyed]
    if isinstance(numbers, dict) and absent is not None:
        own = _by_name(numbers, [_name(key) for (key,), _ in keyed], absent)
    elif type(params) in (list, tuple) and _runs_along(numbers, parts):
        own = treedef.flatten_up_to(type(params)(_items(numbers)))
    elif isinstance(numbers, Listed) and isinstance(params, tuple):  # a named tuple
        own = treedef.flatten_up_to(treedef.unflatten(_items(numbers)))
    elif isinstance(numbers, Listed) or jax.tree_util.all_leaves([numbers]):
        own = [numbers] * len(parts)
    else:
        own = treedef.flatten_up_to(numbers)
    return treedef.unflatten(_spread(xp, absent, *pair) for pair in zip(own, parts, strict=True))


def _name(key: Any) -> Any:
    """A dict's key, a field's name or a list's index."""
    return next(getattr(key, field) for field in ("key", "name", "idx") if hasattr(key, field))


def _by_name(numbers: dict[Any, Any], names: list[Any], absent: Any) -> list[Any]:
    for key in numbers:
        if key not in names:
            raise _NoSuchParameterError(
                f"There is no parameter {key!r}. The names at that place are {names}."
            )
    return [numbers.get(name, absent) for name in names]


def _real_dtype(leaf: Any) -> Any:
    dtype = jnp.result_type(leaf)
    return jnp.finfo(dtype).dtype if jnp.issubdtype(dtype, jnp.inexact) else jnp.result_type(float)


def _runs_along(numbers: Any, parts: list[Any]) -> bool:
    """Whether ``numbers`` has an item for each part: a list does, and a vector for scalars."""
    if isinstance(numbers, Listed | list | tuple):
        return True
    are_scalars = all(getattr(part, "shape", None) == () for part in parts)
    return are_scalars and getattr(numbers, "shape", None) == (len(parts),)


def _items(numbers: Any) -> list[Any]:
    if isinstance(numbers, Listed):
        return [Listed(row) if np.ndim(row) else row for row in numbers.values]
    return list(numbers)
