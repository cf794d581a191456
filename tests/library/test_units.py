"""A solve does not depend on the units of its variables or of its loss."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import optax_adgd as oa
from tests.library.helpers import assert_close, least_squares, regression_data, rosenbrock

TIMES = np.linspace(0, 4, 40)
SIGNAL = 3 * np.exp(-TIMES / 1.5) + 0.5 + 0.02 * np.random.default_rng(0).normal(size=40)
WIDE = regression_data(rows=600, columns=200)


def decay(p):
    return jnp.sum((p[0] * jnp.exp(-TIMES.copy() / p[1]) + p[2] - SIGNAL.copy()) ** 2)


def fitted_decay(**bounds):
    model = lambda t, a, tau, floor: a * np.exp(-t / tau) + floor
    return scipy.optimize.curve_fit(model, TIMES, SIGNAL, [1, 1, 0.1], **bounds)[0]


# The loss, the start, the upper bound, and the answer by another method.
PROBLEMS = {
    "valley": (rosenbrock, np.array([-1.2, 1, 0.7]), None, np.ones(3)),
    "fit": (decay, np.array([1, 0.6, 0.2]), None, fitted_decay()),
    "bounded fit": (
        decay,
        np.array([1, 0.6, 0.2]),
        np.array([10, 1.2, 10]),
        fitted_decay(bounds=(0, [10, 1.2, 10])),
    ),
    "limited memory": (
        lambda w: least_squares(w, WIDE[0].copy(), WIDE[1].copy()),
        np.ones(200),
        None,
        np.linalg.lstsq(*WIDE)[0],
    ),
}


def in_units(x, name, units, scale):
    return scale * PROBLEMS[name][0](x / units)


def solve(name, units, scale):
    _, x0, upper, _ = PROBLEMS[name]
    box = None if upper is None else oa.prox.box(0.0, upper * units)
    return oa.minimize(in_units, x0 * units, (name, units, scale), prox=box)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**16), scale=st.sampled_from([1e-12, 1.0, 1e12]))
def test_any_units_give_the_same_answer_in_about_as_many_steps(name, seed, scale):
    expected = PROBLEMS[name][3]
    units = 10 ** np.random.default_rng(seed).uniform(-9, 9, len(expected))
    plain, rescaled = solve(name, np.ones_like(units), 1.0), solve(name, units, scale)
    assert plain.success and rescaled.success
    assert_close(rescaled.params / units, expected, 2e-4)
    assert plain.steps / 2 <= rescaled.steps <= 2 * plain.steps


def test_the_path_does_not_depend_on_where_a_start_lies_between_powers_of_two(x64):
    def sixth_value(units):
        return oa.minimize(in_units, [1, 0.6, 0.2] * units, ("fit", units, 1.0), max_steps=6).value

    assert_close(sixth_value(np.array([1.9, 0.9, 1.3])), sixth_value(np.ones(3)), 0, 1e-4)


def test_a_decay_of_nanoseconds():
    t = np.linspace(0, 2e-8, 50)
    y = 3 * np.exp(-t / 5e-9)
    sol = oa.minimize(lambda p: jnp.sum((p[0] * jnp.exp(-t / p[1]) - y) ** 2), jnp.array([1, 2e-9]))
    assert sol.success
    assert_close(sol.params, np.array([3, 5e-9]), 0, 1e-4)


@pytest.mark.parametrize("prox", [None, oa.prox.box(0.0)])
def test_a_start_of_zeros_says_nothing_about_a_raw_feature(prox):
    rng, unit = np.random.default_rng(1), np.array([1, 1, 1e5])
    features = np.c_[np.ones(200), rng.integers(0, 2, 200), rng.uniform(0, 1e5, 200)]
    counts = rng.poisson(np.exp(features / unit @ [1, 0.5, 2])).astype(float)
    loss = lambda w: jnp.mean(jnp.exp(features @ w) - counts * (features @ w))
    sol = oa.minimize(loss, np.zeros(3), prox=prox)
    assert sol.success
    assert_close(sol.params * unit, np.array([1.013, 0.514, 1.978]), 1e-3)


def test_zeros_as_the_start_of_variables_eighteen_decades_apart():
    (features, targets), units = regression_data(columns=4), np.array([1e-9, 1, 1e9, 1e4])
    sol = oa.minimize(least_squares, np.zeros(4), (features * units, targets))
    assert sol.success
    assert_close(sol.params * units, np.linalg.lstsq(features, targets)[0], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("atol", [None, 1e-4])
@pytest.mark.parametrize("size", [3, 300])
def test_a_start_of_nearly_zero_is_no_unit(size, atol):
    loss = lambda x: jnp.sum(jnp.linspace(1, 5, size) * (x - 1) ** 2) + (x[0] - x[1]) ** 2
    for seed in range(4):
        x0 = 10.0 ** np.random.default_rng(seed).choice([-12, -8, 0], size)
        sol = oa.minimize(loss, x0, atol=atol)
        assert sol.success
        assert_close(sol.params, 1, 1e-4)


@pytest.mark.parametrize(("x0", "lower"), [([1e-30, 3.0], -np.inf), ([0.0, 0.0], 1e-30)])
def test_a_start_at_the_edge_of_the_floats(x0, lower):
    loss = lambda x: jnp.sum((x - 1) ** 2) + (x[0] - x[1]) ** 2
    sol = oa.minimize(loss, np.array(x0), prox=oa.prox.box(lower))
    assert sol.success
    assert_close(sol.params, 1, 1e-4)


def test_random_weights_are_not_taken_for_units():
    loss, drawn = PROBLEMS["limited memory"][0], np.random.default_rng(0).normal(size=200)
    assert oa.minimize(loss, drawn).steps < 1.5 * oa.minimize(loss, np.sign(drawn)).steps


def test_a_given_first_stepsize_is_in_the_callers_units():
    x0 = np.array([1e3, 1e-3])
    sol = oa.minimize(lambda x: x @ x / 2, x0, method=oa.adqn(0.25), max_steps=1)
    assert_close(sol.params, 0.75 * x0, 0, 1e-6)
