"""The deterministic methods against the paper: formulas, inequalities and figures."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm
from scipy.optimize import minimize as scipy_minimize
from sklearn.datasets import load_svmlight_file

import optax_adgd as oa
from tests.library.helpers import classification_data, identity_prox, logistic, trajectory

pytestmark = pytest.mark.usefixtures("x64")

FEATURES, LABELS = classification_data()
SMOOTHNESS = norm(FEATURES, 2) ** 2 / 4 / len(FEATURES) + 1e-3
X0, STEPS, FIRST = np.linspace(-1, 1, 8), 20, 0.01


def loss(w):
    return logistic(w, FEATURES, LABELS, 1e-3)


def gradient(w):
    return -FEATURES.T @ (LABELS / (1 + np.exp(LABELS * (FEATURES @ w)))) / len(LABELS) + 1e-3 * w


def over_root(numerator, bracket):
    return numerator / np.sqrt(bracket) if bracket > 0 else np.inf


# (options, λ_k from λ_{k-1}, θ_{k-1}, ‖Δx‖, g_k, g_{k-1}), typed from the papers.
FORMULAS = {
    "standard": ({}, lambda lam, th, dx, g, h: min((1 + th) ** 0.5 * lam, dx / 2 / norm(g - h))),
    "general": (
        {"alpha": 0.8},
        lambda lam, th, dx, g, h: min((1 / 2.5 + th) ** 0.5 * lam, 0.8 * dx / norm(g - h)),
    ),
    "known_smoothness": (
        {"smoothness": SMOOTHNESS},
        lambda lam, th, dx, g, h: min(
            (1 + th) ** 0.5 * lam, 1 / (lam * SMOOTHNESS**2) + dx / 2 / norm(g - h)
        ),
    ),
    "strongly_convex": (
        {},
        lambda lam, th, dx, g, h: min((1 + th / 2) ** 0.5 * lam, dx / 2 / norm(g - h)),
    ),
    "tight": (
        {},
        lambda lam, th, dx, g, h: min((1 + th) ** 0.5 * lam, over_root(dx, 3 * g @ g - 4 * g @ h)),
    ),
    "2024": (
        {},
        lambda lam, th, dx, g, h: min(
            (2 / 3 + th) ** 0.5 * lam, over_root(lam, 2 * (lam * norm(g - h) / dx) ** 2 - 1)
        ),
    ),
}


def by_hand(formula, first, theta, prox=identity_prox):
    xs, lams = [X0, prox(X0 - first * gradient(X0), first)], [first]
    for _ in range(STEPS - 1):
        g, h, dx = gradient(xs[-1]), gradient(xs[-2]), norm(xs[-1] - xs[-2])
        lam = formula(lams[-1], theta, dx, g, h)
        lam = lam if np.isfinite(lam) else dx / 2 / norm(g - h)  # "any λ₁": we take Algorithm 1's
        theta = lam / lams[-1]
        xs.append(prox(xs[-1] - lam * g, lam))
        lams.append(lam)
    return np.array(xs[1:]), np.array(lams)


@pytest.mark.parametrize("rule", FORMULAS)
def test_each_rule_follows_its_formula(rule):
    options, formula = FORMULAS[rule]
    first = None if rule == "known_smoothness" else FIRST  # Algorithm 5 starts at 1 / L
    xs, states = trajectory(oa.adgd(first, rule=rule, **options), loss, X0, STEPS)
    theta0 = 1 / 3 if rule == "2024" else np.inf
    expected_xs, expected_stepsizes = by_hand(formula, first or 1 / SMOOTHNESS, theta0)
    np.testing.assert_allclose(optax.tree.get(states, "stepsize"), expected_stepsizes, rtol=1e-8)
    np.testing.assert_allclose(xs, expected_xs, atol=1e-8)


def test_adprox_follows_the_2024_rule():
    soft = lambda z, t: np.sign(z) * np.maximum(np.abs(z) - 0.05 * t, 0)
    xs, _ = trajectory(oa.adprox(oa.prox.l1(0.05), FIRST), loss, X0, STEPS)
    np.testing.assert_allclose(xs, by_hand(FORMULAS["2024"][1], FIRST, 1 / 3, soft)[0], atol=1e-9)


def test_the_2024_rule_starts_near_the_inverse_curvature():
    _, states = trajectory(oa.adgd(rule="2024"), lambda x: 50 * x @ x, X0, 2)
    np.testing.assert_allclose([states.stepsize[1], states.theta[1]], [1 / 100, 1 / 3], rtol=1e-6)


def test_scale_by_adgd_is_adgd_without_the_sign():
    flipped = optax.chain(oa.scale_by_adgd(), optax.scale(-1))
    np.testing.assert_allclose(*(trajectory(m, loss, X0, 9)[0] for m in (flipped, oa.adgd())), 1e-6)


def test_accelerated_method_follows_algorithm_2():
    lam, big, theta, big_theta = FIRST, 1e-30, np.inf, np.inf
    xs = [X0, y := X0 - lam * gradient(X0)]
    for _ in range(STEPS - 1):
        g = gradient(xs[-1])
        curvature = norm(g - gradient(xs[-2])) / norm(xs[-1] - xs[-2])
        new_lam = min((1 + theta / 2) ** 0.5 * lam, 1 / (2 * curvature))
        new_big = min((1 + big_theta / 2) ** 0.5 * big, curvature / 2)
        theta, big_theta, lam, big = new_lam / lam, new_big / big, new_lam, new_big
        beta = (lam**-0.5 - big**0.5) / (lam**-0.5 + big**0.5)
        y, prev_y = xs[-1] - lam * g, y
        xs.append(y + beta * (y - prev_y))
    np.testing.assert_allclose(trajectory(oa.adgd_accel(FIRST), loss, X0, STEPS)[0], xs[1:], 1e-7)


@pytest.mark.parametrize("first", [FIRST, None])
@pytest.mark.parametrize(("options", "beta"), [({}, 1), ({"rule": "general", "alpha": 0.8}, 2.5)])
def test_averaged_iterate_has_the_theorems_weights(options, beta, first):
    xs, states = trajectory(oa.adgd(first, average=True, **options), loss, X0, STEPS)
    skip = 1 if first else 2  # the probe step is not part of the run
    lam, theta = np.array(states.inner.stepsize[skip:]), np.array(states.inner.theta[skip:])
    weights = lam * (1 + beta * theta) - np.append(beta * lam[1:] * theta[1:], 0)
    expected = weights @ xs[skip - 1 : -1] / weights.sum()
    np.testing.assert_allclose(optax.tree.get(states, "average")[-1], expected, atol=1e-10)


def test_mushrooms_trajectory_is_the_authors(data_dir):
    reference = json.loads((data_dir.parent / "reference/mushrooms-trajectory.json").read_text())
    features, labels = load_svmlight_file(str(data_dir / "mushrooms.bz2"))
    args = features.toarray(), 2 * labels - 3, reference["l2"]
    xs, states = trajectory(oa.adgd(reference["init_stepsize"]), logistic, np.zeros(112), 30, *args)
    np.testing.assert_allclose(states.stepsize, reference["stepsizes"], rtol=1e-6)
    np.testing.assert_allclose([logistic(x, *args) for x in xs], reference["losses"][1:], rtol=1e-6)


def convex(x, matrix, offset, mix):
    z = matrix @ x - offset
    return jnp.sum(mix[0] * z**2 / 2 + mix[1] * jnp.logaddexp(z, -z) + mix[2] * jnp.sqrt(1 + z**2))


@functools.partial(jax.jit, static_argnums=0)
def convex_run(rule, x0, first, smoothness, *args):
    options = {"smoothness": smoothness} if rule == "known_smoothness" else {}
    xs, states = trajectory(
        oa.adgd(first, rule=rule, average=True, **options), convex, x0, 25, *args
    )
    xs = jnp.concatenate([x0[None], xs])
    values = jax.vmap(lambda x: convex(x, *args))
    return xs, values(xs), states.inner.stepsize, values(states.average)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["standard", "strongly_convex", "tight", "known_smoothness"])
@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**31), st.floats(-6, 1), st.floats(-3, 3))
def test_the_papers_inequalities_hold_on_random_convex_problems(rule, seed, log_first, log_scale):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(9, 5)) * np.geomspace(1, 10, 5)
    mix = rng.dirichlet(np.ones(3)) * 10**log_scale
    args, smoothness = (matrix, rng.normal(size=9), mix), mix.sum() * norm(matrix, 2) ** 2
    oracle = jax.jit(jax.value_and_grad(convex))
    best = scipy_minimize(oracle, np.zeros(5), args, jac=True, tol=1e-12 * mix.sum())
    run = convex_run(rule, 3 * rng.normal(size=5), 10**log_first / smoothness, smoothness, *args)
    xs, values, lam, averaged = map(np.asarray, run)

    gap, theta = values - best.fun, lam[1:] / lam[:-1]
    error, stride = norm(xs - best.x, axis=1) ** 2, norm(np.diff(xs, axis=0), axis=1) ** 2
    before = error[1:-1] + stride[:-1] / 2 + 2 * lam[1:] * theta * gap[:-2]
    after = error[2:] + stride[1:] / 2 + 2 * lam[1:] * (1 + theta) * gap[1:-1]
    assert np.all(after <= before * (1 + 1e-9))  # Lemma 1
    assert np.all(np.diff(before) <= 1e-9 * before[0])  # so the energy decreases
    if rule != "tight":
        assert np.all(lam[1:] >= (1 - 1e-9) / (2 * smoothness))
    total = np.cumsum(lam[1:]) + lam[1] * theta[0]
    assert np.all(averaged[1:] - best.fun <= before[0] / (2 * total) * (1 + 1e-9))  # Theorem 1


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: oa.adgd(0.0), "init_stepsize"),
        (lambda: oa.adgd(float("nan")), "init_stepsize"),
        (lambda: oa.adgd(optax.constant_schedule(1.0)), "init_stepsize"),
        (lambda: oa.adgd(np.ones(2)), "scalar"),
        (lambda: oa.adgd(rule="fast"), "Unknown `rule`"),
        (lambda: oa.adgd(rule="general"), "needs `alpha`"),
        (lambda: oa.adgd(rule="general", alpha=1.0), "between 0 and 1"),
        (lambda: oa.adgd(alpha=0.3), "rule='general'"),
        (lambda: oa.adgd(rule="known_smoothness", smoothness=-1), "smoothness"),
        (lambda: oa.adgd_accel(-1), "init_stepsize"),
        (lambda: oa.adqn(memory=0), "memory"),
        (lambda: oa.adqn().update(X0, oa.adqn().init(X0), X0), "value=loss"),
        (lambda: oa.adsgd(preset="paper"), "Unknown `preset`"),
        (lambda: oa.adsgd(momentum=1.0), "momentum"),
        (lambda: oa.adsgd(refresh_every=2.5), "refresh_every"),
    ],
)
def test_bad_hyperparameters_are_named(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
