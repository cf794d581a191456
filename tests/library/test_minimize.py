import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from scipy.optimize import minimize as scipy_minimize

import optax_adgd as oa
from tests.library.helpers import (
    assert_close,
    assert_identical,
    classification_data,
    compilations,
    least_squares,
    logistic,
    regression_data,
    rosenbrock,
    trajectory,
)

OURS = {"default": None, "adgd": oa.adgd(), "adgd_accel": oa.adgd_accel()}
ALL = OURS | {"lbfgs": optax.lbfgs(), "sgd": optax.sgd(0.5), "adsgd": oa.adsgd()}
DATA, X0 = (*classification_data(), 1e-2), np.zeros(8)
ours = pytest.mark.parametrize("method", OURS.values(), ids=OURS)


@functools.cache
def reference():
    with jax.enable_x64():
        return scipy_minimize(jax.value_and_grad(logistic), X0, DATA, jac=True, tol=1e-10).x


@pytest.mark.slow
@pytest.mark.parametrize("method", ALL.values(), ids=ALL)
def test_default_tolerances_end_an_ordinary_problem_successfully(method):
    sol = oa.minimize(logistic, X0, DATA, method=method)
    assert sol.success and sol.status == oa.Status.CONVERGED and sol.steps < 2000
    assert_close(sol.params, reference(), 1e-3)


@ours
def test_a_large_noisy_sum_ends_successfully_at_its_rounding_level(method):
    features, targets = regression_data(rows=20_000)
    total = lambda w, a, b: jnp.sum((a @ w - b) ** 2)
    sol = oa.minimize(total, X0, (features, 100 * targets), method=method)
    assert sol.success and sol.steps < 1000
    assert_close(sol.params, np.linalg.lstsq(features, 100 * targets)[0], 1e-3)
    again = oa.minimize(total, sol.params, (features, 100 * targets), method=method)
    assert again.success and again.steps < 1000


@ours
def test_float32_rosenbrock_does_not_run_out_of_steps(method):
    sol = oa.minimize(rosenbrock, np.array([-1.2, 1]), method=method)
    assert sol.success
    assert_close(sol.params, 1, 1e-3)


@ours
def test_given_tolerances_stop_at_the_first_point_that_meets_them(method):
    sol = oa.minimize(logistic, X0, DATA, method=method, rtol=1e-2, atol=1e-3, history=100)
    residuals = sol.history.residual
    limit = 1e-3 + 1e-2 * residuals[0]
    assert sol.success and sol.residual <= limit and (residuals[: sol.steps] > limit).all()


@pytest.mark.slow
@ours
def test_value_residual_and_aux_belong_to_the_params(method):
    fun = lambda x: (rosenbrock(x), {"double": 2 * x})
    for max_steps in range(25):
        sol = oa.minimize(
            fun, np.array([-1.2, 1]), method=method, max_steps=max_steps, has_aux=True
        )
        value, grads = jax.value_and_grad(rosenbrock)(sol.params)
        assert sol.steps == max_steps and sol.status == oa.Status.MAX_STEPS
        assert_close((sol.value, sol.residual), (value, jnp.linalg.norm(grads)), 1e-4, 1e-4)
        assert_identical(sol.aux["double"], 2 * sol.params)


def test_adqn_returns_accepted_points_only():
    x0 = jnp.array([-1.2, 1.0])
    trials = jax.vmap(rosenbrock)(trajectory(oa.adqn(), rosenbrock, x0, 30)[0])
    assert (np.diff(trials) > 0).any()  # some were rejected
    returned = [oa.minimize(rosenbrock, x0, max_steps=k).value for k in range(30)]
    assert (np.diff(returned) <= 0).all()


def test_adqn_goes_on_where_values_stop_resolving_progress():
    for fun in (
        lambda x: 1e6 + rosenbrock(x),
        lambda x: (1e3 + x.sum() + rosenbrock(x)) - 1e3 - x.sum(),
    ):
        sol = oa.minimize(fun, np.array([-1.2, 1]), atol=1e-4)
        assert sol.success and sol.steps < 300
        assert_close(sol.params, 1, 1e-3)


@ours
def test_one_evaluation_a_step(method):
    calls = []

    def fun(x):
        jax.debug.callback(lambda: calls.append(1))
        return rosenbrock(x)

    oa.minimize(fun, jnp.zeros(2), method=method, max_steps=7)
    jax.effects_barrier()
    assert len(calls) == 8


@ours
def test_an_unreachable_tolerance_stops_at_the_precision_limit(method):
    sol = oa.minimize(logistic, X0, DATA, method=method, rtol=0.0, atol=1e-30)
    assert sol.status == oa.Status.PRECISION_LIMIT and sol.steps < 1000 and not sol.success
    assert sol.residual < 1e-6 and "float64" in sol.message


UNSOLVABLE = [
    lambda x: -x.sum(),
    lambda x: -1e-12 * x.sum(),
    lambda x: -(x @ x),
    lambda x: -jnp.log(x).sum(),
    lambda x: -jnp.sqrt(x).sum(),
    lambda x: -jnp.exp(x).sum(),
    lambda x: x[0] ** 2 - x[1],
    lambda x: x[0] ** 2 - x[1] ** 3,
    lambda x: jnp.sum(x + 0 * jnp.sqrt(x)),  # the infimum is at the edge of the domain
    lambda x: 50 * jnp.abs(x[0] - 2 * x[1]) + jnp.abs(x[0] + x[1]) + 0.1,  # kinks
]


@pytest.mark.slow
@ours
def test_problems_with_no_smooth_minimum_are_not_reported_solved(method):
    fun = lambda x, index: jax.lax.switch(index, UNSOLVABLE, x)
    for index in range(len(UNSOLVABLE)):
        sol = oa.minimize(fun, np.array([1.0, 2.0]), (np.int32(index),), method=method)
        assert np.isfinite(sol.value) and np.isfinite(sol.params).all()
        assert not sol.success or (index == 9 and sol.value < 0.1001), (index, sol)


@pytest.mark.slow
@ours
def test_a_badly_scaled_problem_is_solved_or_else_not_called_converged(method):
    powell = lambda x: (1e4 * x[0] * x[1] - 1) ** 2 + (jnp.exp(-x).sum() - 1.0001) ** 2
    sol = oa.minimize(powell, np.array([0.0, 1.0]), method=method)
    assert sol.value < 1e-6 or (method is not None and not sol.success)


def test_too_large_a_learning_rate_diverges_and_returns_a_finite_point():
    sol = oa.minimize(lambda x: x**2, 1.0, method=optax.sgd(10.0))
    assert sol.status == oa.Status.DIVERGED and np.isfinite(sol.value)
    assert "learning rate" in sol.message


@pytest.mark.parametrize(
    ("fun", "x0"),
    [(jnp.square, np.nan), (jnp.log, -1.0), (jnp.sqrt, 0.0), (lambda x: x[0] ** 2, [0.0, np.nan])],
)
def test_a_non_finite_start_stops_at_once(fun, x0):
    sol = oa.minimize(fun, x0, atol=1e30)
    assert sol.status == oa.Status.DIVERGED and sol.steps == 0 and not sol.success


def test_vmap_over_starts_data_and_hyperparameters_with_a_bad_lane():
    def solve(x0, l2, alpha):
        method = oa.adgd(rule="general", alpha=alpha)
        return oa.minimize(logistic, x0, (*DATA[:2], l2), method=method, rtol=1e-4)

    lanes = (
        jnp.array([X0, X0 + np.nan, X0 + 1]),
        jnp.array([0.1, 0.1, 1.0]),
        jnp.array([0.3, 0.5, 0.6]),
    )
    batch = jax.jit(jax.vmap(solve))(*lanes)
    assert batch.status.tolist() == [0, oa.Status.DIVERGED, 0]
    for lane in (0, 2):
        solo = solve(*(array[lane] for array in lanes))
        assert batch.steps[lane] == solo.steps
        assert_close(batch.params[lane], solo.params, 1e-5)
    assert "2 of 3: Converged" in repr(batch) and "1 of 3: Non-finite" in repr(batch)
    assert "CONVERGED" in repr(solo) and f"{solo.params[0]:.5f}" in repr(solo)


@pytest.mark.parametrize("convert", [np.asarray, BCOO.fromdense, scipy.sparse.csr_array])
def test_new_data_does_not_recompile(convert):
    fun = lambda *args: least_squares(*args[:3]) * args[3]
    for seed in range(3):
        features, targets = regression_data(seed)
        args, method = (convert(features), targets, 1.0 + seed), oa.adgd(0.01 * (1 + seed))
        with compilations() as count:
            sol = oa.minimize(
                fun, X0, args, method=method, rtol=1e-6 * (1 + seed), max_steps=999 + seed
            )
        assert_close(sol.params, np.linalg.lstsq(features, targets)[0], 1e-3)
        assert seed == 0 or count == []


def test_a_rebound_variable_is_not_served_from_the_cache():
    notebook = {"jnp": jnp}
    exec("def loss(x): return helper(x - centre)", notebook)
    for cell, expected in [
        ("centre = 1.0; helper = lambda d: d**2", 1),
        ("centre = 2.0", 2),
        ("centre = jnp.array(3.0)", 3),
        ("helper = lambda d: (d - shift) ** 2; shift = 1", 4),
        ("shift = 2", 5),
    ]:
        exec(cell, notebook)
        assert oa.minimize(notebook["loss"], 0.0).params == pytest.approx(expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 2, 7, 8, 41, 60])
def test_history_is_thinned_to_fit(size):
    solve = functools.partial(oa.minimize, rosenbrock, np.zeros(2), method=oa.adgd(), max_steps=40)
    full, sol = solve(history=41).history, solve(history=size)
    steps = np.unique(sol.history.step)
    assert full.step.tolist() == list(range(41)) and sol.history.step.shape == (size,)
    assert steps[-1] == 40 and len(steps) >= min(size // 2, 41)
    assert (np.diff(steps) <= 2 * 41 / max(size - 1, 1)).all() and sol.history.value[
        -1
    ] == sol.value
    assert_close(sol.history, jax.tree.map(lambda x: x[sol.history.step], full), 0, 1e-5)


@pytest.mark.slow
def test_history_holds_the_methods_own_values_and_stepsizes():
    x0 = jnp.zeros(2)
    record = oa.minimize(rosenbrock, x0, method=oa.adgd(0.001), max_steps=9, history=10).history
    xs, states = trajectory(oa.adgd(0.001), rosenbrock, x0, 10)
    assert_close(record.value[1:], jax.vmap(rosenbrock)(xs[:-1]), 0, 1e-4)
    assert_close(record.stepsize, states.stepsize, 0, 1e-3)


def test_progress_bar(capsys):
    sol = oa.minimize(rosenbrock, np.zeros(2), progress=True)
    jax.effects_barrier()
    assert f"step {sol.steps}/10000" in capsys.readouterr().err.split("\r")[-1]


@pytest.mark.slow
def test_a_warm_restart_continues_adgd_exactly(x64):
    solve = functools.partial(oa.minimize, logistic, args=DATA, method=oa.adgd(), rtol=1e-3)
    whole, rest = solve(X0), solve(solve(X0, max_steps=5))
    assert rest.success and 5 + rest.steps == whole.steps
    assert_close(rest.params, whole.params, 1e-6)


def test_a_warm_restart_on_new_data_solves_the_new_problem_sooner():
    solve = functools.partial(oa.minimize, logistic, rtol=0.0, atol=1e-5)
    warm = solve(solve(X0, (*DATA[:2], 0.008)), DATA)
    assert warm.success and warm.steps < solve(X0, DATA).steps
    assert_close(warm.params, reference(), 1e-3)


@pytest.mark.slow
def test_restarts_of_one_step_each_still_get_there():
    sol = oa.minimize(rosenbrock, np.array([-1.2, 1]), max_steps=1)
    for _ in range(150):
        sol = oa.minimize(rosenbrock, sol, max_steps=1)
    assert_close(sol.params, 1, 1e-3)


@pytest.mark.parametrize("x0", [0, 0.5, True, np.float64(2), np.arange(2), jnp.array([0, 0])])
def test_starts_of_any_numeric_kind(x0):
    sol = oa.minimize(lambda x: jnp.sum((x - 1.5) ** 2), x0)
    assert sol.success and sol.params.dtype == jnp.float32 and sol.params.shape == np.shape(x0)
    assert_close(sol.params, 1.5, 1e-5)


def test_the_solvers_own_work_does_not_grow_with_the_leaves():
    def selects(leaves):
        loss = lambda p: sum(jnp.sum((x - 1) ** 2) for x in p)
        program = jax.make_jaxpr(lambda p: oa.minimize(loss, p).params)
        return str(program(list(jnp.zeros((leaves, 200 // leaves))))).count("reduce_max")

    assert selects(50) == selects(2) > 0


def test_complex_and_half_precision_parameters():
    fun = lambda p: jnp.abs(p["z"] - (1 + 2j)) ** 2 + (p["h"].astype(jnp.float32) - 3) ** 2
    sol = oa.minimize(fun, {"z": 0j, "h": jnp.bfloat16(0)})
    assert sol.success and sol.params["h"].dtype == jnp.bfloat16
    assert_close(sol.params, {"z": 1 + 2j, "h": 3}, 0.05)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"fun": lambda x: x}, r"scalar, got shape \(2,\)"),
        ({"fun": lambda x: (x.sum(), x)}, "has_aux=True"),
        ({"fun": lambda x: 1j * x.sum()}, "real floating-point"),
        ({"has_aux": True}, "pair"),
        ({"x0": {"name": "text"}}, "pytree of numbers"),
        ({"x0": {}}, "no parameters"),
        ({"method": oa.adgd}, "parentheses"),
        ({"rtol": -1.0}, "rtol"),
        ({"max_steps": -1}, "max_steps"),
        ({"history": True}, "number of entries"),
        ({"args": ({1, 2},)}, "neither an array nor hashable"),
    ],
)
def test_bad_input_is_named(changes, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        oa.minimize(**{"fun": rosenbrock, "x0": np.zeros(2)} | changes)


def test_a_warm_restart_with_another_method_is_refused():
    with pytest.raises(ValueError, match="another `method`"):
        oa.minimize(rosenbrock, oa.minimize(rosenbrock, np.zeros(2)), method=oa.adgd())
