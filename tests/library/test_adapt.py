"""The rule of ``adapt``, and its default direction."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen as nn
from flax import nnx
from numpy.linalg import norm
from sklearn.datasets import load_digits

import optax_adgd as oa
from optax_adgd._curvature import tally
from optax_adgd._methods import direction
from tests.library.helpers import assert_close, make_step
from tests.library.test_adsgd import BATCHES, FEATURES, TARGETS, X0, batch_gradient, run


def by_hand(steps, momentum, multiplier, scheduled, grad_fn):
    """The rule of docs/minibatches.md, for SGD with α = 0.4, K = 30 and a decay of 0.1."""
    gradient = lambda w, rows: FEATURES[rows].T @ (FEATURES[rows] @ w - TARGETS[rows]) / len(rows)
    depth = np.log(0.4 if scheduled else 0.4 * 0.4) / np.log(1 / 1.1)
    ws, velocity, seen, overshoots, has_slopes = [X0], np.zeros(8), [], 0, False
    steep = False
    for k, rows in enumerate(BATCHES[:steps, 0]):
        w, g, coasting = ws[-1], gradient(ws[-1], rows), momentum * velocity
        velocity = coasting + g
        length = norm(velocity) * (1 if grad_fn else multiplier(k))
        due = k < 10 or k % 20 == 0
        if k == 0:
            lam = by_slope = 1e-3 * norm(w) / length
            allowed = length
        else:
            looks = (overshoots < 8 or due or steep) and (k >= 10 or not grad_fn)
            vote = -np.sign(g @ coasting) * looks
            has_slopes |= vote != 0
            before, growth = overshoots, 1
            left = np.clip(g @ coasting / (g @ velocity), 0, 1) if g @ velocity > 0 else 0
            steep = looks and left > 0.5 and not grad_fn
            overshoots = min(overshoots + vote, int(depth) + 8)
            if overshoots < 0:
                overshoots = 0
                growth = np.clip(0.1 * norm(w) / (lam * length), 1, 1.1 ** (1 + 2 * left))
            by_slope = lam * growth * 1.1 ** (min(before, depth) - min(overshoots, depth))
            by_slope *= min(1, allowed / length) * np.sqrt((29 + k) / (30 + k))
            allowed = max(allowed / growth, length)
        if grad_fn:
            if due:
                tried = max(lam, 0.02 * norm(w) / norm(velocity))
                change = norm(gradient(w - tried * velocity, rows) - g)
                seen += [change / (tried * norm(g))] * (k + 1 - len(seen))
            mean = np.average(seen, weights=np.diff(np.log(10 + np.arange(len(seen) + 1))))
            bound = 0.4 / (mean * np.sqrt(1 + k / 30)) * (2 if has_slopes and k < 100 else 1)
            grown = lam * (1 if k == 0 else 2 if k < 10 else 1.05)
            lam = min(by_slope if has_slopes else grown, bound)
        else:
            lam = by_slope
        size = norm(velocity) / len(w) ** 0.5
        ws.append(w - multiplier(k) * lam * (velocity + 0.1 * size / 0.2 * w))
    return np.array(ws[1:])


def without_grad_fn(optimizer):
    update = lambda grads, state, params, **_: optimizer.update(grads, state, params)
    return optax.GradientTransformationExtraArgs(optimizer.init, update)


@pytest.mark.parametrize(
    ("rate", "momentum", "scheduled", "grad_fn"),
    [
        (1e-9, 0.5, True, True),
        (1.0, 0.9, False, True),
        (1e9, 0.0, True, True),
        (1e-9, 0.9, False, False),
        (1e9, 0.5, True, False),
    ],
)
def test_it_follows_its_formula_whatever_the_scale_of_the_base(
    rate, momentum, scheduled, grad_fn, x64
):
    schedule = optax.cosine_decay_schedule(1.0, 400) if scheduled else lambda _: 1.0
    optimizer = oa.adapt(
        optax.sgd(rate, momentum),
        alpha=0.4,
        anneal_steps=30,
        multiplier=schedule if scheduled else 1.0,
        weight_decay=0.1,
    )
    found = run(optimizer if grad_fn else without_grad_fn(optimizer), BATCHES[:300])[0]
    assert_close(found, by_hand(300, momentum, schedule, scheduled, grad_fn), 1e-6)


def test_the_slope_is_measured_seldom_once_the_rate_has_settled_even_under_vmap():
    calls, sgd = [], optax.sgd(1.0, 0.9)

    def counting(grads, state, params):
        jax.debug.callback(lambda _: calls.append(1), grads[0])
        return sgd.update(grads, state, params)

    def final(key):
        def step(carry, noise):
            updates, state = optimizer.update(carry[0] + noise, carry[1], carry[0])
            return (carry[0] + updates, state), None

        w = jnp.ones(2000)
        return jax.lax.scan(step, (w, optimizer.init(w)), jax.random.normal(key, (1000, 2000)))[0]

    optimizer = oa.adapt(optax.GradientTransformation(sgd.init, counting))
    jax.block_until_ready(jax.jit(jax.vmap(final))(jax.random.split(jax.random.key(0), 2)))
    jax.effects_barrier()
    assert 2 * 1050 < len(calls) < 2 * 1400


def test_a_run_can_be_differentiated(x64):
    def error(first):
        optimizer = without_grad_fn(oa.adapt(optax.sgd(1.0, 0.5), init_stepsize=first))
        return (run(optimizer, BATCHES[:8])[0][-1] ** 2).sum()

    difference = (error(1e-3 + 1e-8) - error(1e-3 - 1e-8)) / 2e-8
    assert jax.grad(error)(1e-3) == pytest.approx(float(difference), 1e-4)


def test_each_count_of_the_tally_saturates_alone():
    empty = tally.Tally(*[0] * len(tally.MOST))
    for name, most in tally.MOST._asdict().items():
        for count, kept in [(-1, 0), (1, 1), (most + 1, most)]:
            found = tally.unpack(empty._replace(**{name: count}).packed)
            assert found == empty._replace(**{name: kept})


def test_clipping_before_it_does_not_change_what_is_measured(x64):
    plain, clipped = (
        optax.tree.get(
            run(optax.chain(first, oa.adapt(optax.sign_sgd(1.0))), BATCHES[:30])[2], "sensitivity"
        )
        for first in (optax.identity(), optax.clip_by_global_norm(1e-3))
    )
    assert clipped == pytest.approx(float(plain), 1e-9)


def test_a_static_refresh_matches_the_cond(x64):
    optimizer = oa.adapt(refresh_every=7)

    @jax.jit(static_argnums=3)
    def step(w, state, rows, refresh):
        grad_fn = (lambda p: batch_gradient(p, rows)) if refresh else None
        updates, state = optimizer.update(
            batch_gradient(w, rows), state, w, grad_fn=grad_fn, refresh=refresh
        )
        return w + updates, state

    w, state = jnp.array(X0), optimizer.init(X0)
    for rows in BATCHES[:30, 0]:
        w, state = step(w, state, rows, bool(state.refresh_due))
    assert_close(w, run(optimizer, BATCHES[:30])[0][-1], 1e-9)


def test_a_base_that_starts_with_no_step_and_bad_arguments():
    warming = oa.adapt(optax.adam(optax.linear_schedule(0.0, 1.0, 3)))
    assert_close(
        run(warming, BATCHES)[0][-200:].mean(0), np.linalg.lstsq(FEATURES, TARGETS)[0], 0.05
    )
    with pytest.raises(TypeError, match=r"optax\.adam\(1\.0\)"):
        oa.adapt(optax.adam)
    with pytest.raises(ValueError, match="adapt needs `grad_fn`"):
        warming.update(X0, warming.init(X0), X0, refresh=True)


PIXELS, DIGITS = load_digits(return_X_y=True)


def accuracy(logits, params, poisoned=()):
    """On held-out digits, after 400 steps on batches of which some are NaN."""
    pixels, digits, steps = jnp.asarray(PIXELS / 16), jnp.asarray(DIGITS), 400
    optimizer = oa.adapt(multiplier=optax.cosine_decay_schedule(1.0, steps), weight_decay=0.01)

    def loss(params, rows, factor):
        found = logits(params, factor * pixels[rows])
        return optax.softmax_cross_entropy_with_integer_labels(found, digits[rows]).mean()

    batches = jax.random.randint(jax.random.key(0), (steps, 32), 0, 1400)
    factors = np.where(np.isin(np.arange(steps), poisoned), np.nan, 1.0)
    step = lambda carry, batch: (make_step(optimizer, loss)(*carry, *batch), None)
    params = jax.lax.scan(step, (params, optimizer.init(params)), (batches, factors))[0][0]
    return 100 * jnp.mean(logits(params, pixels[1400:]).argmax(1) == digits[1400:])


class Attending(nn.Module):
    @nn.compact
    def __call__(self, x):
        x = nn.Conv(32, 3)(x.reshape(-1, 8, 8)) + nn.Embed(16, 32)(jnp.arange(8))
        return nn.Dense(10)((x + nn.MultiHeadDotProductAttention(2)(x)).reshape(len(x), -1))


def in_linen():
    return Attending().apply, Attending().init(jax.random.key(0), PIXELS[:1])


def in_nnx():
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(64, 32, rngs=rngs), nnx.relu, nnx.Linear(32, 10, rngs=rngs))
    graph, params = nnx.split(model)
    return lambda params, x: nnx.merge(graph, params)(x), params


def in_equinox():
    params, rest = eqx.partition(eqx.nn.MLP(64, 10, 32, 1, key=jax.random.key(0)), eqx.is_array)
    return lambda params, x: jax.vmap(eqx.combine(params, rest))(x), params


@pytest.mark.slow
@pytest.mark.parametrize("build", [in_linen, in_nnx, in_equinox])
def test_the_default_trains_a_network_of_any_library_past_bad_batches(build):
    assert accuracy(*build(), poisoned=[0, 5, 20, 33]) > 88


def test_all_zero_parameters_with_a_hidden_matrix():
    logits = lambda params, x: (x @ params["kernel"])[:, :10] + params["bias"]
    assert accuracy(logits, {"kernel": jnp.zeros((64, 16)), "bias": jnp.zeros(10)}) > 88


@pytest.mark.parametrize(
    ("name", "shape", "rows"),
    [
        ("kernel", (3, 3, 16, 32), 144),  # a convolution in Flax,
        ("weight", (32, 16, 3, 3), 32),  # and in Equinox
        ("query", (64, 4, 16), 64),
        ("out", (4, 16, 64), 64),
        ("head", (64, 10), None),
        ("Embed_0", (100, 64), None),
        ("bias", (64,), None),
    ],
)
def test_which_leaves_are_hidden_matrices(name, shape, rows):
    found = direction.as_matrix([jax.tree_util.DictKey(name)], shape)
    assert (found and np.prod([shape[axis] for axis in found.reduction_axis])) == rows
