"""A limited-memory BFGS model of the inverse Hessian, in compact matrix form.

With the pairs as rows of ``S`` and ``Y``, and ``R`` the triangle ``R_ij = ⟨s_i, y_j⟩``
for pair i no newer than pair j::

    H = (I - Sᵀ R⁻ᵀ Y) H₀ (I - Yᵀ R⁻¹ S) + Sᵀ R⁻ᵀ W R⁻¹ S

``R⁻¹`` is updated in place, so applying ``H`` is a few matrix products and no loop.
Pairs are stored as unit vectors, which keeps every product in range for losses of
any scale. ``H₀`` is diagonal and learned from the same pairs, by Gilbert and
Lemaréchal's update (the diagonal of a BFGS step).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._curvature import conjugacy
from optax_adgd._curvature.model import Pair, UpdatePlan
from optax_adgd._numerics import branches, trees
from optax_adgd._numerics.norms import unit
from optax_adgd._numerics.reductions import products, sums, total
from optax_adgd._numerics.scalars import representable, together
from optax_adgd._numerics.trees import AxisName, Tree
from optax_adgd._rules import divide

_DIAGONAL_GROWTH = 4.0  # of an entry whose step was lost to rounding; a dozen steps span float32
_MOST_SOFTENING = 1e-3  # of a diagonal entry by one pair; the update can cancel to 0 or less
_FEWEST_SLOTS = 8  # above this, more than two pairs for each parameter only cost time
_EXACT = jax.lax.Precision.HIGHEST  # accelerators would otherwise round the operands


class Memory(NamedTuple):
    """The model. Its layout is a checkpoint format."""

    steps: Tree  # S: the parameters' tree, with a leading axis of slots
    grad_changes: Tree  # Y
    diagonal: Tree  # H₀ / scale
    inverse_triangle: jax.Array  # R⁻¹; an empty slot has a zero row and column
    weights: jax.Array  # the diagonal of W: ⟨s, y⟩ ‖s‖ / ‖y‖ for unit s and y
    scale: jax.Array  # ‖s‖ / ‖y‖ of the newest pair
    pairs: jax.Array  # pairs stored since the model was last cleared

    def add_pair(self, pair: Pair, plan: UpdatePlan, axis_name: AxisName) -> "Memory":
        step, change = unit(pair.step, pair.distance), unit(pair.change, pair.change_norm)
        scale = representable(divide(pair.distance, pair.change_norm * plan.curvature_factor))
        units = make_pair(self, step, change, axis_name, crossed=plan.conjugate)
        energies = units.step_energy * units.change_energy
        store = plan.store & (
            units.cosine * jnp.abs(units.cosine) > trees.epsilon(step) ** 2 * energies
        )
        new = update(self, units, Action(store, plan.clear, scale), axis_name)
        return new._replace(scale=jnp.where(new.pairs == 0, plan.stepsize, new.scale))

    def enlarge_diagonal(self, entries: Tree) -> "Memory":
        """Lengthens the steps of the entries that are true."""
        enlarged = lambda d, chosen: jnp.where(chosen, _bounded(_DIAGONAL_GROWTH * d), d)
        return self._replace(diagonal=jax.tree.map(enlarged, self.diagonal, entries))

    def search_direction(self, grads: Tree, axis_name: AxisName) -> tuple["Memory", Tree]:
        return self, apply(self, trees.combine((-self.scale, grads)), axis_name)


class UnitPair(NamedTuple):
    """A step and its change of gradient, as unit vectors."""

    step: Tree
    grad_change: Tree
    cosine: jax.Array
    step_energy: jax.Array  # ⟨s, s / diagonal⟩
    change_energy: jax.Array  # ⟨y, y * diagonal⟩
    crosses: list[jax.Array]  # ⟨s, y'⟩ and ⟨s', y⟩ for the newest pair stored, if asked for


class Action(NamedTuple):
    """What to do with a unit pair."""

    store: jax.Array  # in place of the oldest
    clear: jax.Array  # forget everything instead
    scale: jax.Array  # its ‖s‖ / ‖y‖


class _Coefficients(NamedTuple):
    """The numbers that an update is made of."""

    store: jax.Array
    clear: jax.Array
    scale: jax.Array
    of_step: jax.Array  # the multiples of the newest pair to take away
    of_change: jax.Array
    kept_cosine: jax.Array  # of what is left
    per_cosine: jax.Array
    per_energy: jax.Array  # of the step, under the resized diagonal
    resize: jax.Array  # makes the diagonal fit the pair


def init(params: Tree, slots: int, axis_name: AxisName) -> Memory:
    if axis_name is None and trees.size(params):  # otherwise the whole size is unknown
        slots = min(slots, max(2 * trees.size(params), _FEWEST_SLOTS))

    def rows() -> Tree:
        return jax.tree.map(lambda leaf: jnp.stack([leaf] * slots), trees.zeros(params, wide=True))

    return Memory(
        steps=rows(),
        grad_changes=rows(),
        diagonal=jax.tree.map(lambda leaf: leaf.real + 1, trees.zeros(params, wide=True)),
        inverse_triangle=trees.replicated(params, jnp.zeros((slots, slots))),
        weights=trees.replicated(params, jnp.zeros(slots)),
        scale=trees.replicated(params, 1),
        pairs=trees.replicated(params, 0, jnp.int32),
    )


def _slot(memory: Memory, ahead: jax.Array | int = 0) -> jax.Array:
    """Of the newest pair, or of the one so far ``ahead`` of it."""
    slots = len(memory.weights)
    return jax.lax.rem(memory.pairs + (ahead + slots - 1), jnp.int32(slots))


def _row(rows: Tree, slot: jax.Array) -> Tree:
    pick = partial(jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda leaf: pick(leaf, slot), rows)


def make_pair(
    memory: Memory, step: Tree, change: Tree, axis_name: AxisName, crossed: bool = False
) -> UnitPair:
    """Takes every inner product that the unit vectors ``step`` and ``change`` need."""
    terms = [
        products(step, change),
        trees.divide_each(products(step, step), memory.diagonal),
        trees.multiply_each(products(change, change), memory.diagonal),
    ]
    if crossed:
        old_step, old_change = _row((memory.steps, memory.grad_changes), _slot(memory))
        terms += [products(step, old_change), products(old_step, change)]
    cosine, step_energy, change_energy, *crosses = sums(*terms, axis_name=axis_name)
    return UnitPair(step, change, cosine, step_energy, change_energy, crosses)


def _coefficients(memory: Memory, pair: UnitPair, action: Action) -> _Coefficients:
    store = action.store & ~action.clear
    cosine, step_energy, change_energy = (jnp.where(store, number, 1) for number in pair[2:5])
    of_step = of_change = lost = jnp.zeros_like(cosine)
    if pair.crosses:
        of_step, of_change, lost = _correction(memory, pair, action)
    diagonal = 1 / cosine, cosine / change_energy / step_energy, change_energy / cosine
    fit = _Coefficients(
        store, action.clear, action.scale, of_step, of_change, cosine - lost, *diagonal
    )
    return together(fit, cosine.dtype)


def _correction(memory: Memory, pair: UnitPair, action: Action) -> list[jax.Array]:
    """The multiples of the newest pair to take away, and what that takes from the cosine."""
    (forward, backward), eps = pair.crosses, trees.epsilon(action.scale)
    per_cosine = memory.scale / jnp.where(memory.pairs > 0, _row(memory.weights, _slot(memory)), 1)
    ratio = jnp.clip(
        memory.scale / action.scale, eps, 1 / eps
    )  # of the norms that divided y and y'
    per_cosine, ratio = together((per_cosine, ratio), forward.dtype)
    of_step, of_change = forward * per_cosine, backward * per_cosine
    applies = conjugacy.applies(pair.cosine * per_cosine * ratio, of_step, of_change * ratio)
    applies &= action.store & (memory.pairs > 0)
    return [jnp.where(applies, share, 0) for share in (of_step, of_change, of_step * backward)]


def update(memory: Memory, pair: UnitPair, action: Action, axis_name: AxisName) -> Memory:
    fit = _coefficients(memory, pair, action)
    slot = _slot(memory, fit.store.astype(jnp.int32))
    is_slot = (jnp.arange(len(memory.weights), dtype=slot.dtype) == slot) & fit.store

    def write(share: jax.Array, rows: jax.Array, row: jax.Array) -> jax.Array:
        newest = _row(rows, _slot(memory))
        row = trees.combine((1, row), (-share, newest)) if pair.crosses else row
        return jax.lax.dynamic_update_index_in_dim(
            rows, jnp.where(fit.store, row, newest), slot, 0, allow_negative_indices=False
        )

    def write_both(rows: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        steps = jax.tree.map(partial(write, fit.of_step), rows[0], pair.step)
        return steps, jax.tree.map(partial(write, fit.of_change), rows[1], pair.grad_change)

    steps, changes = branches.in_place(fit.store, write_both, (memory.steps, memory.grad_changes))

    # Dropping the oldest pair deletes its row and column of R⁻¹; the new one borders it.
    kept = jnp.where(is_slot[:, None] | is_slot[None, :] | fit.clear, 0, memory.inverse_triangle)
    overlaps = _project(steps, _row(changes, slot), memory, axis_name)
    column = jnp.where(is_slot, 1, -(kept * overlaps[None]).sum(1)) / fit.kept_cosine
    weights = jnp.where(fit.clear, 0, memory.weights)
    return Memory(
        steps=steps,
        grad_changes=changes,
        diagonal=_update_diagonal(memory.diagonal, pair, fit),
        inverse_triangle=jnp.where(is_slot[None, :], column[:, None], kept),
        weights=jnp.where(is_slot, fit.kept_cosine * fit.scale, weights),
        scale=jnp.where(fit.store, fit.scale, memory.scale),
        pairs=jnp.where(fit.clear, 0, memory.pairs + fit.store.astype(slot.dtype)),
    )


def _update_diagonal(diagonal: Tree, pair: UnitPair, fit: _Coefficients) -> Tree:
    def leaf(d: jax.Array, s: jax.Array, y: jax.Array) -> jax.Array:
        per_cosine, per_energy, resize = (number.astype(d.dtype) for number in fit[-3:])
        old = resize / d  # the Hessian's diagonal
        new = old * (1 - products(s, s) * old * per_energy) + products(y, y) * per_cosine
        updated = _bounded(1 / jnp.maximum(new, _MOST_SOFTENING * old))
        return jnp.where(fit.store, updated, jnp.where(fit.clear, 1, d))

    return jax.tree.map(leaf, diagonal, pair.step, pair.grad_change)


def _bounded(diagonal: jax.Array) -> jax.Array:
    limit = float(jnp.finfo(diagonal.dtype).eps) ** -2
    return jnp.clip(diagonal, 1 / limit, limit)


def scaled(memory: Memory, vector: Tree) -> Tree:
    """``vector`` times the diagonal, which is 1 in an empty model unless it was enlarged."""
    return jax.tree.map(
        lambda d, v: d.astype(trees.wide_dtype(v)) * trees.widen(v), memory.diagonal, vector
    )


def apply(memory: Memory, vector: Tree, axis_name: AxisName) -> Tree:
    """``H vector / memory.scale``."""
    inverse = memory.inverse_triangle
    first = (inverse * _project(memory.steps, vector, memory, axis_name)[None]).sum(1)
    rest = trees.subtract(vector, _mix(memory.grad_changes, first))
    rest = scaled(memory, rest)
    weights = jnp.minimum(memory.weights / memory.scale, float(jnp.finfo(first.dtype).max) ** 0.5)
    gap = weights * first - _project(memory.grad_changes, rest, memory, axis_name)
    second = (inverse * gap[:, None]).sum(0)
    return trees.combine((1, rest), (1, _mix(memory.steps, second)))


def _project(rows: Tree, vector: Tree, memory: Memory, axis_name: AxisName) -> jax.Array:
    """The real inner product of each row with ``vector``."""

    def leaf(matrix: jax.Array, v: jax.Array) -> jax.Array:
        if any(jax.typeof(v).sharding.spec):  # explicit sharding refuses the matrix product
            parts = products(v[None], matrix).sum(range(1, matrix.ndim))
        else:
            parts = jnp.tensordot(matrix, jnp.conj(v), v.ndim, precision=_EXACT).real
        return parts.astype(memory.scale.dtype)

    parts = jax.tree.leaves(jax.tree.map(leaf, rows, vector))
    return total(parts or [jnp.zeros_like(memory.weights)], axis_name)


def _mix(rows: Tree, coefficients: jax.Array) -> Tree:
    leaf = lambda x: jnp.tensordot(coefficients.astype(x.dtype), x, 1, precision=_EXACT)
    return jax.tree.map(leaf, rows)
