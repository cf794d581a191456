"""Implicit derivatives against closed forms and finite differences."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental.ode import odeint

import optax_adgd as oa
from tests.library.helpers import (
    assert_close,
    compilations,
    least_squares,
    regression_data,
    rosenbrock,
)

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


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_ridge_with_respect_to_args(mode, x64):
    solve = lambda *args: oa.minimize(ridge, X0, args).params
    assert_close(
        *(jax.jit(mode(f, (0, 1)))(TARGETS.copy(), 0.3) for f in (solve, ridge_closed_form)), 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1.0, 1e12, 1e-12])
def test_closed_over_values_under_vmap_in_float32(scale):
    def total(l2, index):  # the closed-over integer is traced too
        return oa.minimize(
            lambda w: scale * ridge(w, TARGETS.copy(), l2) + 0 * w[index], X0
        ).params.sum()

    l2 = jnp.array([0.1, 1.0])
    expected = jax.vmap(jax.grad(lambda l2: ridge_closed_form(TARGETS.copy(), l2).sum()))(l2)
    assert_close(jax.vmap(jax.grad(jax.jit(total)))(l2, jnp.arange(2)), expected, 0, 1e-3)


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("operator", OPERATORS)
def test_each_operator_against_finite_differences(operator, x64):
    @jax.jit
    def outer(s):
        fun = lambda w: least_squares(w.ravel(), FEATURES.copy(), TARGETS.copy() * (1 + s))
        sol = oa.minimize(fun, np.zeros((4, 2)), prox=OPERATORS[operator](s), atol=1e-11)
        return jnp.sin(sol.params.ravel()) @ jnp.arange(8.0) + sol.value

    assert jax.grad(outer)(0.2) == pytest.approx(float(central_difference(outer, 0.2)), rel=1e-4)


@pytest.mark.slow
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


@pytest.mark.slow
def test_through_minimize_batch():
    def total(strengths):
        fun = lambda x: (x - 3) ** 2 / 2
        return oa.minimize_batch(
            fun, 0.0, prox=oa.prox.l1(strengths), in_axes=(None, None, 0)
        ).params.sum()

    assert_close(jax.grad(total)(jnp.array([1.0, 2.0, 5.0])), np.array([-1, -1, 0]), 1e-4)


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("diagonal", [(3, 2, 0, 0), (3, 3, 0.2, 0.2), (0, 0, 0, 0)])
def test_the_nuclear_norm_with_repeated_and_zero_singular_values(diagonal):
    def trace(strength):
        loss = lambda w: jnp.sum((w - jnp.diag(jnp.array(diagonal))) ** 2) / 2
        return jnp.trace(
            oa.minimize(loss, np.zeros((4, 4)), prox=oa.prox.nuclear_norm(strength)).params
        )

    assert jax.jit(jax.grad(trace))(0.5) == pytest.approx(-np.sum(np.array(diagonal) > 0.5), 1e-4)


@pytest.mark.parametrize("shape", [(5, 4), (4, 5), (2, 4, 4)])
@pytest.mark.parametrize("unit", [1, 1 + 1j], ids=["real", "complex"])
def test_the_nuclear_prox_against_finite_differences_where_an_svd_has_none(shape, unit, x64):
    rng = np.random.default_rng(0)
    draw = lambda: rng.normal(size=shape) + unit * rng.normal(size=shape)
    left, _, right = np.linalg.svd(draw(), full_matrices=False)
    matrix, change = left * [2, 2, 0, 0] @ right, draw()
    shrunk = lambda h: oa.prox.nuclear_norm(0.5 + h)(matrix + h * change, 1.0)
    assert_close(jax.jvp(shrunk, (0.0,), (1.0,))[1], central_difference(shrunk, 0.0, 1e-6), 1e-7)


TIMES = np.linspace(0, 2, 9)


def decay_exactly(rate):
    return jnp.exp(-rate * TIMES.copy())


def decay_by_odeint(rate):
    return odeint(lambda y, t: -rate * y, 1.0, TIMES.copy(), rtol=1e-11, atol=1e-11)


def decay_by_diffrax(rate, **options):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, rate: -rate * y),
        diffrax.Tsit5(),
        0.0,
        2.0,
        0.05,
        1.0,
        rate,
        saveat=diffrax.SaveAt(ts=TIMES.copy()),
        max_steps=64,
        **options,
    ).ys


@jax.custom_vjp
def decay_by_rule(rate):
    return decay_exactly(rate)


decay_by_rule.defvjp(
    lambda rate: (decay_by_rule(rate),) * 2, lambda y, g: (-jnp.sum(g * TIMES.copy() * y),)
)


@jax.custom_vjp
def decay_in_numpy(rate):
    like = jax.ShapeDtypeStruct(TIMES.shape, rate.dtype)
    host = lambda rate: np.exp(-np.asarray(rate) * TIMES).astype(like.dtype)
    return jax.pure_callback(host, like, rate, vmap_method="sequential")


def _slope_in_numpy(y, g):
    host = lambda y, g: -np.sum(np.asarray(g) * TIMES * np.asarray(y)).astype(y.dtype)
    return (jax.pure_callback(host, y[0], y, g, vmap_method="sequential"),)


decay_in_numpy.defvjp(lambda rate: (decay_in_numpy(rate),) * 2, _slope_in_numpy)


def fitted(decay, scale, **options):
    """A number that depends on every output of a fit with a residual."""

    def loss(p, scale):
        curve = p[0] * decay(p[1])
        return jnp.sum((curve - scale / (1 + scale * TIMES.copy())) ** 2), curve[-1] * scale

    sol = oa.minimize(loss, np.ones(2), (scale,), has_aux=True, **options)
    return sol.params @ jnp.array([1.0, 2.0]) + sol.value + sol.aux


@pytest.mark.slow
@pytest.mark.parametrize(
    "decay", [decay_by_rule, decay_in_numpy, decay_by_odeint, decay_by_diffrax]
)
def test_through_a_loss_with_only_a_reverse_derivative(decay, x64):
    expected = jax.jit(lambda scale: fitted(decay_exactly, scale, atol=1e-11))
    found = jax.jit(jax.value_and_grad(lambda scale: fitted(decay, scale, atol=1e-8)))(2.0)
    assert_close(found, (expected(2.0), central_difference(expected, 2.0)), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("decay", [decay_by_rule, decay_in_numpy])
def test_the_same_in_float32_with_a_prox_under_vmap(decay):
    def slopes(decay):
        outer = lambda s: fitted(decay, s, prox=oa.prox.box(upper=[None, s / 4]))
        return jax.jit(jax.vmap(jax.grad(outer)))(jnp.array([2.0, 3.0]))

    assert_close(slopes(decay), slopes(decay_exactly), 2e-3)


def test_the_same_through_a_batch_in_which_one_solve_fails():
    def total(rates):
        loss = lambda rate, truth: jnp.sum((decay_by_rule(rate) - decay_exactly(truth)) ** 2)
        return oa.minimize_batch(loss, 1.0, (rates,), in_axes=(None, 0)).params.sum()

    slopes = jax.grad(total)(jnp.array([2.0, np.nan, 0.5]))
    np.testing.assert_allclose(slopes, [1, np.nan, 1], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [diffrax.RecursiveCheckpointAdjoint(), diffrax.ForwardMode()])
def test_a_diffrax_fit_in_either_mode_is_compiled_once(adjoint):
    for call, truth in enumerate((0.7, 1.6)):
        data = np.exp(-truth * TIMES)
        loss = lambda rate, data=data: jnp.sum(
            (decay_by_diffrax(rate, adjoint=adjoint) - data) ** 2
        )
        with compilations() as count:
            sol = oa.minimize(loss, 1.0)
        assert sol.success and sol.params == pytest.approx(truth, 1e-4)
        assert call == 0 or count == []
