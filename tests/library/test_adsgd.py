"""Adaptive SGD."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.linalg import norm

import optax_adgd as oa
from tests.library.helpers import assert_close, least_squares, regression_data, train

FEATURES, TARGETS = regression_data(rows=512)
BATCHES = np.random.default_rng(0).integers(512, size=(1500, 2, 32))
X0 = np.ones(8)


def batch_gradient(w, rows):
    return jax.grad(least_squares)(w, jnp.array(FEATURES)[rows], jnp.array(TARGETS)[rows])


def run(optimizer, batches, independent=False, x0=X0):
    def step(carry, rows):
        w, state = carry
        grad_fn = lambda p: batch_gradient(p, rows[int(independent)])
        updates, state = optimizer.update(batch_gradient(w, rows[0]), state, w, grad_fn=grad_fn)
        return (w + updates, state), (w + updates, optax.tree.get(state, "stepsize"))

    (_, state), (ws, stepsizes) = jax.lax.scan(step, (jnp.array(x0), optimizer.init(x0)), batches)
    return ws, stepsizes, state


def by_hand(steps, alpha, growth, sample=0, every=1, momentum=0, reach=0, decay=0, multiplier=None):
    gradient = lambda w, rows: FEATURES[rows].T @ (FEATURES[rows] @ w - TARGETS[rows]) / len(rows)
    ws, lams, theta, velocity, estimates = [X0], [0.01], np.inf, 0, []
    for k, rows in enumerate(BATCHES[:steps]):
        if k > 0:
            if k < 10 or k % every == 0:
                back = ws[-2] - ws[-1]
                back *= max(1, reach * norm(ws[-1]) / norm(back))
                change = gradient(ws[-1], rows[sample]) - gradient(ws[-1] + back, rows[sample])
                estimates += [norm(change) / norm(back)] * (k - len(estimates))
            curvature = np.mean(estimates) if every > 1 else estimates[-1]
            lams.append(min((1 + growth * theta) ** 0.5 * lams[-1], alpha / curvature))
            theta = lams[-1] / lams[-2]
        velocity = momentum * velocity + (1 - momentum) * (
            gradient(ws[-1], rows[0]) + decay * ws[-1]
        )
        ws.append(ws[-1] - lams[-1] * (multiplier(k) if multiplier else 1) * velocity)
    return np.array(ws[1:]), np.array(lams)


@pytest.mark.parametrize("independent", [False, True], ids=["Option I", "Option II"])
@pytest.mark.parametrize(("preset", "alpha", "growth"), [("theory", 0.5, 1), ("network", 1, 0.02)])
def test_the_papers_settings_follow_algorithm_3(preset, alpha, growth, independent, x64):
    actual = run(oa.adsgd(0.01, preset=preset), BATCHES[:30], independent)[:2]
    assert_close(actual, by_hand(30, alpha, growth, int(independent)), 1e-9)


def test_the_defaults_with_decay_and_a_schedule_follow_their_formula(x64):
    schedule = optax.cosine_decay_schedule(1.0, 100)
    actual = run(oa.adsgd(0.01, weight_decay=0.3, multiplier=schedule), BATCHES[:70])[:2]
    expected = by_hand(
        70, 1, 0.1, every=20, momentum=0.9, reach=0.01, decay=0.3, multiplier=schedule
    )
    assert_close(actual, expected, 1e-6)


@pytest.mark.parametrize(
    "optimizer",
    [
        oa.adsgd(weight_decay=1.0, multiplier=optax.linear_schedule(0.0, 0.5, 15)),
        optax.chain(optax.add_decayed_weights(1.0), optax.clip_by_global_norm(0.1), oa.adsgd()),
        optax.chain(oa.adsgd(preset="network"), optax.trace(0.5)),
        optax.MultiSteps(oa.adsgd(), 4),
    ],
)
def test_decay_momentum_clipping_and_accumulation_leave_the_curvature_right(optimizer):
    def step(carry, noise):
        w, state = carry
        grad_fn = lambda p: 4 * (p - noise)
        updates, state = optimizer.update(grad_fn(w), state, w, grad_fn=grad_fn)
        return (w + updates, state), None

    noise = jax.random.normal(jax.random.key(0), (200, 8))
    (_, state), _ = jax.lax.scan(step, (jnp.ones(8), optimizer.init(jnp.ones(8))), noise)
    assert optax.tree.get(state, "curvature") == pytest.approx(4, rel=1e-2)


def test_accumulated_halves_take_the_whole_batchs_step(x64):
    halves = np.stack([BATCHES[:20].reshape(40, 32)] * 2, axis=1)
    whole = np.stack([BATCHES[:20].reshape(20, 64), np.tile(BATCHES[:20, 1], 2)], axis=1)
    accumulated = run(optax.MultiSteps(oa.adsgd(0.01), 2), halves)[0][1::2]
    assert_close(accumulated, run(oa.adsgd(0.01), whole, independent=True)[0], 1e-6)


def test_a_static_refresh_matches_the_cond_and_skips_the_gradient(x64):
    optimizer, calls = oa.adsgd(0.01, refresh_every=7), []
    w, state = jnp.array(X0), optimizer.init(X0)

    def step(w, state, rows, refresh):
        grad_fn = lambda p: calls.append(refresh) or batch_gradient(p, rows)
        updates, state = optimizer.update(
            batch_gradient(w, rows), state, w, grad_fn=grad_fn, refresh=refresh
        )
        return w + updates, state

    for rows in BATCHES[:30, 0]:
        w, state = jax.jit(step, static_argnums=3)(w, state, rows, bool(state.refresh_due))
    assert all(calls)
    assert_close(w, run(optimizer, BATCHES[:30])[0][-1], 1e-9)


def test_option_1_costs_two_gradients_and_no_callback():
    optimizer = oa.adsgd(preset="network")

    def step(w, state, features):
        grad_fn = lambda p: jax.grad(lambda p: jnp.tanh(features @ p).sum())(p)
        return optimizer.update(grad_fn(w), state, w, grad_fn=grad_fn)

    w = jnp.ones((64, 64))
    text = jax.jit(step).lower(w, optimizer.init(w), jnp.ones((32, 64))).compile().as_text()
    assert text.count(" dot(") == 4 and "custom-call" not in text


@pytest.mark.parametrize("scale", [1e12, 1e-12])
def test_the_scale_of_the_loss_does_not_matter(scale):
    scaled = lambda w: scale * least_squares(w, FEATURES.copy(), TARGETS.copy())
    assert_close(
        train(oa.adsgd(), scaled, jnp.ones(8), 3000)[0], np.linalg.lstsq(FEATURES, TARGETS)[0], 1e-4
    )


def test_errors_show_the_call():
    optimizer, w = oa.adsgd(), jnp.ones(2)
    with pytest.raises(ValueError, match=r"update\(.*grad_fn=grad_fn\)"):
        optimizer.update(w, optimizer.init(w), w)
    with pytest.raises(ValueError, match="gradient alone"):
        optimizer.update(w, optimizer.init(w), w, grad_fn=jax.value_and_grad(jnp.sum))
    masked = optax.masked(optimizer, [True, False])
    with pytest.raises(TypeError, match="all_params=params"):
        masked.update([w, w], masked.init([w, w]), [w, w], grad_fn=lambda p: [p[0] * p[1]] * 2)
