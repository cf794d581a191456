"""Proximal solves against closed forms, scikit-learn and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import ElasticNet, Lasso, LogisticRegression

import optax_adgd as oa
from tests.library.helpers import (
    assert_close,
    compilations,
    least_squares,
    logistic,
    regression_data,
)

DATA, X0 = regression_data(), np.zeros(8)
TIGHT = {"tol": 1e-12, "max_iter": 100_000}
both = pytest.mark.parametrize("accelerate", [False, True])


def lasso_solution(strength):
    return Lasso(strength, fit_intercept=False, **TIGHT).fit(*DATA).coef_


@pytest.mark.parametrize(
    ("prox", "point", "expected"),
    [
        (oa.prox.l1(2.0), [3, -0.5, -4], [2, 0, -3]),
        (oa.prox.l1(np.array([2.0, 0, 20])), [3, -0.5, -4], [2, -0.5, 0]),
        (oa.prox.l1(2.0), [3 + 4j, 0], [2.4 + 3.2j, 0]),
        (oa.prox.elastic_net(2.0, 6.0), [3, -0.5], [0.5, 0]),
        (oa.prox.group_lasso(2.0), [[3], [4]], [[2.4], [3.2]]),
        (
            oa.prox.group_lasso(2.0, axis=-1),
            [[3, 4], [0.6, 0], [0, 0]],
            [[2.4, 3.2], [0, 0], [0, 0]],
        ),
        (oa.prox.group_lasso(2e30), [3e30, 4e30], [2.4e30, 3.2e30]),
        (oa.prox.nuclear_norm(2.0), [[2, 1.5], [1.5, 2]], [[1.25, 1.25], [1.25, 1.25]]),
        (oa.prox.box(0.0), [3, -0.5], [3, 0]),
        (oa.prox.box([0, -1], [1, 1]), [3, -5], [1, -1]),
        (oa.prox.constraint(optax.projections.projection_l2_ball, scale=2.5), [3, 4], [1.5, 2]),
    ],
)
def test_operators_against_values_worked_by_hand(prox, point, expected):
    assert_close(prox(1.0 * jnp.array(point), 0.5), np.array(expected), 0, 1e-6)


@pytest.mark.slow
@both
@pytest.mark.parametrize("scale", [1.0, 1e12, 1e-12])
def test_float32_lasso_has_exact_zeros_at_any_scale(accelerate, scale):
    fun = lambda w, scale: scale * least_squares(w, *regression_data())
    expected = lasso_solution(0.2)
    for x0 in (X0, X0 + 1e7, expected, np.linalg.lstsq(*DATA)[0]):
        sol = oa.minimize(
            fun, x0, (scale,), method=oa.adprox(oa.prox.l1(0.2 * scale), accelerate=accelerate)
        )
        assert sol.success and sol.steps < 1000, sol
        assert_close(sol.params, expected, 5e-4)  # the default residual over the least curvature
        assert ((sol.params == 0) == (expected == 0)).all() and (expected == 0).any()
        assert sol.value == pytest.approx(
            float(fun(sol.params, scale)), rel=1e-5
        )  # with no penalty


def test_the_residual_bounds_the_violation_of_optimality(x64):
    for steps in range(1, 20):
        sol = oa.minimize(least_squares, X0 + 1, DATA, prox=oa.prox.l1(0.2), max_steps=steps)
        grad, w = (
            np.array(jax.grad(least_squares)(sol.params, *regression_data())),
            np.array(sol.params),
        )
        violation = np.where(w == 0, np.maximum(np.abs(grad) - 0.2, 0), grad + 0.2 * np.sign(w))
        assert np.linalg.norm(violation) <= sol.residual * (1 + 1e-6) + 1e-14


@pytest.mark.parametrize("strength", [1.0, 1e-12])
def test_a_tiny_stepsize_or_a_zero_gradient_cannot_fake_stationarity(strength):
    fun = lambda x, strength: strength * (x - 3) ** 2 / 2
    method = oa.adprox(oa.prox.l1(strength), init_stepsize=1e-20)
    for max_steps in range(3):
        sol = oa.minimize(
            fun, 3.0, (strength,), method=method, max_steps=max_steps, atol=strength / 9
        )
        assert not sol.success and sol.residual >= 0.99 * strength
    sol = oa.minimize(fun, 3.0, (strength,), method=method)
    assert sol.success and sol.params == pytest.approx(2, abs=1e-4)


@pytest.mark.slow
@both
def test_an_infeasible_start_outside_the_domain_ends_exactly_on_the_bounds(accelerate):
    fun = lambda x: jnp.sum(x * jnp.array([20.0, 1.0, 0.1]) - jnp.log(x))
    method = oa.adprox(oa.prox.box(0.1, 1.7), accelerate=accelerate)
    sol = oa.minimize(fun, jnp.array([1e4, -5.0, -1.0]), method=method)
    assert sol.success and sol.params[0] == np.float32(0.1) and sol.params[2] == np.float32(1.7)
    assert sol.params[1] == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
@both
@pytest.mark.parametrize("x0", [[0.3, 0.3, 0.4], [0.0, 1.0, 0.0], [9.0, 9.0, -9.0]])
def test_a_linear_objective_ends_on_a_vertex(accelerate, x0):
    simplex = oa.prox.constraint(optax.projections.projection_simplex)
    cost = lambda x, c: x @ c
    method = oa.adprox(simplex, accelerate=accelerate)
    sol = oa.minimize(cost, np.array(x0), (np.array([2.0, 1.0, 3.0]),), method=method)
    assert sol.success and sol.steps < 500
    assert_close(sol.params, np.array([0, 1, 0]), 1e-5)


def test_an_unbounded_proximal_problem_is_not_solved():
    assert not oa.minimize(lambda x: -2 * x, 1.0, prox=oa.prox.l1(1.0)).success


def test_denoising_a_matrix_is_one_prox_step():
    noisy = {"m": jax.random.normal(jax.random.key(0), (6, 4))}
    fun = lambda p: jnp.sum((p["m"] - noisy["m"]) ** 2) / 2
    left, values, right = np.linalg.svd(noisy["m"], full_matrices=False)
    sol = oa.minimize(fun, {"m": np.zeros((6, 4))}, prox=oa.prox.nuclear_norm(1.5))
    assert sol.success
    assert_close(sol.params["m"], left * np.maximum(values - 1.5, 0) @ right, 1e-4)


@pytest.mark.slow
def test_a_path_by_vmap_by_batch_and_by_warm_restarts():
    strengths = np.geomspace(5, 0.01, 9)
    expected = np.array([lasso_solution(strength) for strength in strengths])
    solve = lambda x0, strength: oa.minimize(least_squares, x0, DATA, prox=oa.prox.l1(strength))
    mapped = jax.jit(jax.vmap(solve, (None, 0)))(X0, strengths)
    batch = oa.minimize_batch(
        least_squares, X0, DATA, prox=oa.prox.l1(strengths), in_axes=(None, None, 0), lanes=4
    )
    assert mapped.success.all() and batch.success.all()
    assert_close((mapped.params, batch.params), (expected, expected), 1e-4)
    sol = X0
    for strength, coefficients in zip(strengths, expected, strict=True):
        sol = solve(sol, strength)
        assert sol.success
        assert_close(sol.params, coefficients, 1e-4)


def test_a_new_strength_does_not_recompile():
    fun = lambda x: jnp.sum((x - 3) ** 2) / 2
    for strength in (1.0, 2.0):
        with compilations() as count:
            sol = oa.minimize(fun, np.zeros(1), prox=oa.prox.group_lasso(strength, axis=0))
        assert_close(sol.params, 3 - strength, 1e-4)
    assert count == []


L1 = oa.prox.l1(1.0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (lambda: {"prox": L1, "method": oa.adgd()}, "cannot honour"),
        (lambda: {"prox": L1, "method": optax.lbfgs()}, "cannot honour"),
        (lambda: {"prox": L1, "method": oa.adprox(oa.prox.l1(2.0))}, "another operator"),
        (lambda: {"method": optax.chain(oa.adprox(L1), optax.scale(0.5))}, "nothing chained"),
        (lambda: {"prox": lambda x, t: x[:2]}, "structure and shapes"),
        (lambda: {"prox": oa.prox.l1({"w": 1.0})}, "match the parameters"),
        (lambda: {"prox": oa.prox.l1(-1.0)}, "not negative"),
        (lambda: {"prox": oa.prox.box(1.0, 0.0)}, "box is empty"),
        (lambda: {"prox": oa.prox.box(np.nan)}, "NaN"),
        (lambda: {"prox": optax.projections.projection_non_negative}, "prox.constraint"),
        (lambda: {"prox": optax.projections.projection_simplex}, "prox.constraint"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        oa.minimize(least_squares, X0, DATA, **options())


@pytest.fixture(params=["generated", "mushrooms", "a9a"])
def table(request, x64):
    if request.param == "generated":
        return DATA[0], np.sign(DATA[1])
    features, labels = load_svmlight_file(
        str(request.getfixturevalue("data_dir") / f"{request.param}.bz2")
    )
    return features[:3000].toarray(), np.where(labels[:3000] == labels.max(), 1.0, -1.0)


@pytest.mark.slow
def test_elastic_net_and_lasso_with_a_free_intercept_match_scikit_learn(table):
    features, targets = table
    fun = lambda p, a, b: least_squares(p["w"], a, b - p["b"])
    for l1, l2 in [(0.01, 0.0), (0.005, 0.02)]:
        prox = oa.prox.elastic_net({"w": l1, "b": 0.0}, {"w": l2, "b": 0.0})
        sol = oa.minimize(fun, {"w": np.zeros(features.shape[1]), "b": 0.0}, table, prox=prox)
        model = ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), **TIGHT).fit(features, targets)
        assert sol.success  # one-hot columns make the coefficients ambiguous, but not the fit
        assert_close(features @ sol.params["w"] + sol.params["b"], model.predict(features), 1e-5)


@pytest.mark.slow
def test_l1_logistic_regression_matches_scikit_learn(table):
    features, labels = table
    sol = oa.minimize(logistic, np.zeros(features.shape[1]), (*table, 0.0), prox=oa.prox.l1(0.01))
    model = LogisticRegression(
        C=100 / len(labels),
        l1_ratio=1,
        solver="liblinear",
        fit_intercept=False,
        tol=1e-9,
        max_iter=2000,
    )
    assert sol.success
    assert_close(features @ sol.params, model.fit(*table).decision_function(features), 1e-4)


def test_non_negative_and_bounded_least_squares_match_scipy(table):
    features, x0 = table[0], np.zeros(table[0].shape[1])
    bounded = scipy.optimize.lsq_linear(*table, bounds=(-0.1, 0.2), tol=1e-14).x
    for bounds, expected in [
        ((0.0, np.inf), scipy.optimize.nnls(*table)[0]),
        ((-0.1, 0.2), bounded),
    ]:
        sol = oa.minimize(least_squares, x0, table, prox=oa.prox.box(*bounds))
        assert sol.success and bounds[0] <= sol.params.min() and sol.params.max() <= bounds[1]
        assert_close(features @ sol.params, features @ expected, 1e-4)
