"""Derivatives of a solution, by implicit differentiation of its optimality condition.

Nothing here runs, or is even traced, unless a solve is differentiated.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg

from optax_adgd._numerics import trees
from optax_adgd._numerics.norms import norms
from optax_adgd._numerics.scalars import representable
from optax_adgd._numerics.trees import Tree
from optax_adgd._solving.problem import Problem
from optax_adgd._solving.solution import Solution
from optax_adgd._solving.staging import hoist

Linear = Callable[[Tree], Tree]

_REFINEMENTS = 3


def attach_derivatives(problem: Problem, solution: Solution) -> Solution:
    """The same solution, with ``params``, ``value`` and ``aux`` made differentiable."""
    like = solution.params
    evaluate, fun_data = hoist(problem.evaluate, like)
    prox: Callable[..., Tree] | None = None
    prox_data: list[Any] = []
    if problem.prox is not None:
        wide = jax.tree.map(trees.widen, like)
        prox, prox_data = hoist(problem.prox, wide, solution.residual)

    @jax.custom_jvp
    def attach(data: Any, outputs: Any, success: jax.Array) -> Any:
        return outputs

    @attach.defjvp
    def attach_jvp(primals: Any, tangents: Any) -> Any:
        data, _, success = primals
        outputs = attach(*primals)  # so that higher derivatives work too
        params = outputs[0]

        def gradient(data: Any, x: Tree) -> Tree:
            return jax.grad(lambda x: evaluate(data[0], _unpack(x, params))[0])(x)

        def proximal(data: Any, x: Tree, stepsize: jax.Array) -> Tree:
            assert prox is not None
            wide = jax.tree.map(trees.widen, params)
            return _pack(trees.cast_like(prox(data[1], _unpack(x, wide), stepsize), wide))

        change = _solution_change(gradient, prox and proximal, _pack(params), data, tangents[0])
        change = _unpack(change, params)
        _, rest = jax.jvp(evaluate, (data[0], params), (tangents[0][0], change))
        return outputs, _nan_unless(success, (change, *rest))

    outputs = (solution.params, solution.value, solution.aux)
    params, value, aux = attach((fun_data, prox_data), outputs, solution.success)
    return dataclasses.replace(solution, params=params, value=value, aux=aux)


def _pack(params: Tree) -> Tree:
    """The parameters as real arrays of one dtype, which is what CG works on."""
    dtype = trees.scalar_dtype(params)
    return jax.tree.map(
        lambda x: (jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x).astype(dtype), params
    )


def _unpack(packed: Tree, like: Tree) -> Tree:
    def leaf(x: jax.Array, model: jax.Array) -> jax.Array:
        return (jax.lax.complex(x[0], x[1]) if jnp.iscomplexobj(model) else x).astype(model.dtype)

    return jax.tree.map(leaf, packed, like)


def _nan_unless(valid: jax.Array, tree: Tree) -> Tree:
    # A product, unlike a `where`, is linear, and so carries the NaN in reverse mode too.
    def leaf(x: Any) -> Any:
        if not jnp.issubdtype(x.dtype, jnp.inexact):
            return x
        # 0 / valid makes the NaN only when it is due, which jax_debug_nans needs.
        return x * (1 + 0 / valid.astype(x.dtype))

    return jax.tree.map(leaf, tree)


def _solution_change(
    gradient: Callable[..., Tree], proximal: Any, x: Tree, data: Any, data_change: Any
) -> Tree:
    grads, hessian = jax.linearize(lambda x: gradient(data, x), x)
    _, grad_change = jax.jvp(lambda data: gradient(data, x), (data,), (data_change,))
    t = jax.lax.stop_gradient(_natural_stepsize(hessian, x, grads))

    def curved(v: Tree) -> Tree:
        return trees.combine((t, hessian(v)))

    pushed = trees.combine((-t, grad_change))
    if proximal is None:
        return _solve_symmetric(curved, pushed)

    # With x = prox(z) and z = x - t g: dx = P dz + c and dz = dx - t H dx - t dg, where
    # P, the prox's Jacobian, is symmetric. Times P, the system for dz is symmetric too,
    # and positive semidefinite at a minimum.
    z = trees.combine((1, x), (-t, grads))
    _, jacobian = jax.linearize(lambda z: proximal(data, z, t), z)
    _, c = jax.jvp(lambda data: proximal(data, z, t), (data,), (data_change,))

    def operator(v: Tree) -> Tree:
        free = jacobian(v)
        return jacobian(trees.combine((1, trees.subtract(v, free)), (1, curved(free))))

    right = jacobian(trees.combine((1, c), (-1, curved(c)), (1, pushed)))
    return trees.combine((1, jacobian(_solve_symmetric(operator, right))), (1, c))


def _natural_stepsize(hessian: Linear, x: Tree, grads: Tree) -> jax.Array:
    """About ``1 / ‖H‖``, so that the linear system has no units. Any t > 0 is exact."""
    probe = jax.tree.map(
        lambda leaf: jnp.cos(jnp.cumsum(jnp.ones_like(leaf))).reshape(leaf.shape), x
    )
    length, curvature, x_norm, grad_norm = norms(probe, hessian(probe), x, grads)
    flat = jnp.where(x_norm > 0, x_norm, 1) / jnp.where(grad_norm > 0, grad_norm, 1)
    return representable(jnp.where(curvature > 0, length / representable(curvature), flat))


def _solve_symmetric(operator: Linear, right: Tree) -> Tree:
    """Conjugate gradients, whose answer is NaN unless it really solves the system."""

    def solve(operator: Linear, right: Tree) -> Tree:
        eps, size = trees.epsilon(right), norms(right)[0]
        unit = trees.combine((1 / representable(size), right))

        # On a singular system CG runs away once it reaches rounding level. So each round
        # aims well short of that, and is kept only if it helps.
        def refine(_: int, best: tuple[Tree, Tree, jax.Array]) -> tuple[Tree, Tree, jax.Array]:
            guess, rest, error = best
            limit = 20 * trees.size(right) + 100
            step, _ = cg(operator, rest, tol=eps**0.5 / 4, atol=10 * eps, maxiter=limit)
            guess = trees.combine((1, guess), (1, step))
            rest = trees.subtract(unit, operator(guess))
            new_error = norms(rest)[0]
            return trees.where(new_error < error, (guess, rest, new_error), best)

        nothing = (trees.zeros(right), unit, jnp.sign(size))
        answer, _, error = jax.lax.fori_loop(0, _REFINEMENTS, refine, nothing)
        return _nan_unless(error <= eps ** (1 / 3), trees.combine((size, answer)))

    return jax.lax.custom_linear_solve(operator, right, solve, symmetric=True)
