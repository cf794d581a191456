"""Implicit derivatives against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_adgd as oa
from tests.library.helpers import assert_close, least_squares, regression_data, rosenbrock

# Tests close over copies: JAX remembers an array's precision across `enable_x64`.
FEATURES, TARGETS = regression_data()
X0 = np.zeros(8)


def ridge(w, targets, l2):
    return least_squares(w, FEATURES.copy(), targets) + l2 / 2 * w @ w


def ridge_closed_form(targets, l2):
    rows = len(FEATURES)
    return jnp.linalg.solve(
        FEATURES.T @ FEATURES / rows + l2 * jnp.eye(8), FEATURES.T @ targets / rows
    )


def central_difference(function, x, step=1e-4):
    return (function(x + step) - function(x - step)) / (2 * step)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_ridge_with_respect_to_args(mode, x64):
    solve = lambda *args: oa.minimize(ridge, X0, args).params
    assert_close(
        *(jax.jit(mode(f, (0, 1)))(TARGETS.copy(), 0.3) for f in (solve, ridge_closed_form)), 1e-6
    )


@pytest.mark.parametrize("scale", [1.0, 1e12, 1e-12])
def test_closed_over_values_under_vmap_in_float32(scale):
    def total(l2, index):  # the closed-over integer is traced too
        return oa.minimize(
            lambda w: scale * ridge(w, TARGETS.copy(), l2) + 0 * w[index], X0
        ).params.sum()

    l2 = jnp.array([0.1, 1.0])
    expected = jax.vmap(jax.grad(lambda l2: ridge_closed_form(TARGETS.copy(), l2).sum()))(l2)
    assert_close(jax.vmap(jax.grad(jax.jit(total)))(l2, jnp.arange(2)), expected, 0, 1e-3)


def test_value_aux_and_second_derivatives(x64):
    def outputs(l2):
        sol = oa.minimize(lambda w: (ridge(w, TARGETS.copy(), l2), l2 * w[1]), X0, has_aux=True)
        return sol.value + sol.aux

    def closed_form(l2):
        w = ridge_closed_form(TARGETS.copy(), l2)
        return ridge(w, TARGETS.copy(), l2) + l2 * w[1]

    assert_close(*(jax.grad(f)(0.3) for f in (outputs, closed_form)), 1e-6)
    assert_close(*(jax.jit(jax.grad(jax.grad(f)))(0.3) for f in (outputs, closed_form)), 1e-5)


def test_the_start_and_the_method_have_no_influence():
    solve = lambda x0, rate: oa.minimize(lambda x: (x - 2) ** 2, x0, method=optax.sgd(rate)).params
    assert jax.grad(solve, (0, 1))(0.0, 0.3) == (0, 0)


def test_complex_parameters():
    solve = lambda t: (
        oa.minimize(lambda z: (z.real - t) ** 2 + (z.imag - 2 * t) ** 2, 0j).params.imag
    )
    assert jax.grad(solve)(1.0) == pytest.approx(2, 1e-4)


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("copies", [1, 2], ids=["full rank", "rank deficient"])
def test_lasso_with_respect_to_its_strength(copies, double):
    design = np.tile(FEATURES, copies)

    def fit(strength):
        sol = oa.minimize(
            least_squares, np.zeros(8 * copies), (design, TARGETS), prox=oa.prox.l1(strength)
        )
        return design @ sol.params

    with jax.enable_x64(double):
        signs = np.sign(
            oa.minimize(least_squares, X0, (FEATURES, TARGETS), prox=oa.prox.l1(0.2)).params
        )
        active = FEATURES[:, signs != 0]
        expected = -len(active) * active @ np.linalg.solve(active.T @ active, signs[signs != 0])
        for mode in (jax.jacfwd, jax.jacrev):
            assert_close(jax.jit(mode(fit))(0.2), expected, 1e-6 if double else 2e-3)


def test_an_undefined_derivative_is_nan():
    # With two equal columns, nothing determines how their weight is shared.
    data = np.tile(FEATURES, 2), TARGETS
    first = lambda s: oa.minimize(least_squares, np.zeros(16), data, prox=oa.prox.l1(s)).params[7]
    assert np.isnan(jax.grad(first)(0.2))


OPERATORS = {
    "elastic net": lambda s: oa.prox.elastic_net(s, 2 * s),
    "group lasso": lambda s: oa.prox.group_lasso(4 * s, axis=-1),
    "nuclear norm": lambda s: oa.prox.nuclear_norm(4 * s),
    "box": lambda s: oa.prox.box(-s, s),
    "ball": lambda s: oa.prox.constraint(optax.projections.projection_l2_ball, s),
    "simplex": lambda s: oa.prox.constraint(optax.projections.projection_simplex, 5 * s),
    "closure": lambda s: lambda x, t: x / (1 + t * s),
}


@pytest.mark.parametrize("operator", OPERATORS)
def test_each_operator_against_finite_differences(operator, x64):
    @jax.jit
    def outer(s):
        fun = lambda w: least_squares(w.ravel(), FEATURES.copy(), TARGETS.copy() * (1 + s))
        sol = oa.minimize(fun, np.zeros((4, 2)), prox=OPERATORS[operator](s), atol=1e-11)
        return jnp.sin(sol.params.ravel()) @ jnp.arange(8.0) + sol.value

    assert jax.grad(outer)(0.2) == pytest.approx(float(central_difference(outer, 0.2)), rel=1e-4)


@pytest.mark.parametrize("prox", [None, oa.prox.l1(0.01)])
def test_a_failed_solve_has_a_nan_derivative_and_spares_other_lanes(prox):
    def solve(shift, max_steps):
        sol = oa.minimize(
            lambda x: rosenbrock(x - shift), np.zeros(2), prox=prox, max_steps=max_steps
        )
        return sol.params[0]

    for mode in (jax.jacfwd, jax.jacrev):
        slopes = jax.vmap(mode(solve))(jnp.full(2, 0.5), jnp.array([3, 1000]))
        assert np.isnan(slopes[0]) and slopes[1] == pytest.approx(1, abs=1e-2)


def test_through_minimize_batch():
    def total(strengths):
        fun = lambda x: (x - 3) ** 2 / 2
        return oa.minimize_batch(
            fun, 0.0, prox=oa.prox.l1(strengths), in_axes=(None, None, 0)
        ).params.sum()

    assert_close(jax.grad(total)(jnp.array([1.0, 2.0, 5.0])), np.array([-1, -1, 0]), 1e-4)


def test_memory_is_a_few_vectors_whatever_the_step_count():
    def temporaries(max_steps):
        def outer(c):
            fun = lambda x: jnp.cosh(x - c).sum()
            return oa.minimize(fun, 0 * c, method=oa.adgd(), max_steps=max_steps).params.sum()

        return (
            jax.jit(jax.grad(outer))
            .lower(jnp.ones(20_000))
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert temporaries(10) == temporaries(100_000) < 30 * 20_000 * 4


def test_a_solve_that_is_not_differentiated_needs_no_second_derivative():
    @jax.custom_vjp
    def opaque(x):
        return (x - 2) ** 2

    callback = lambda x: jax.pure_callback(
        lambda x: 2 * (x - 2), jax.ShapeDtypeStruct((), x.dtype), x
    )
    opaque.defvjp(lambda x: (opaque(x), x), lambda x, g: (g * callback(x),))
    assert oa.minimize(opaque, 0.0).params == pytest.approx(2, 1e-5)
