"""AdGD's stepsize for another optimizer's direction."""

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
from optax_adgd._methods import direction
from tests.library.helpers import assert_close, make_step
from tests.library.test_adsgd import BATCHES, FEATURES, TARGETS, X0, batch_gradient, run


def by_hand(steps, multiplier, decay):
    """The docstring's formula, for the direction of SGD with momentum."""
    gradient = lambda w, rows: FEATURES[rows].T @ (FEATURES[rows] @ w - TARGETS[rows]) / len(rows)
    ws, velocity, seen = [X0], 0, []
    for k, rows in enumerate(BATCHES[:steps, 0]):
        w, g = ws[-1], gradient(ws[-1], rows)
        velocity = 0.5 * velocity + g
        if k == 0:
            lam = 1e-3 * norm(w) / norm(velocity)
        if k < 10 or k % 20 == 0:
            tried = max(lam, 0.02 * norm(w) / norm(velocity))
            change = norm(gradient(w - tried * velocity, rows) - g)
            seen += [change / (tried * norm(g))] * (k + 1 - len(seen))
            size = norm(velocity) / len(w) ** 0.5
        mean = np.average(seen, weights=np.diff(np.log(10 + np.arange(len(seen) + 1))))
        bound = 0.4 / (mean * np.sqrt(1 + k / 30))
        lam = min(lam * (1 if k == 0 else 2 if k < 10 else 1.05), bound)
        ws.append(w - multiplier(k) * lam * (velocity + decay * size / 0.2 * w))
    return np.array(ws[1:])


@pytest.mark.parametrize("rate", [1e-9, 1.0, 1e9])
def test_it_follows_its_formula_whatever_the_scale_of_the_base(rate, x64):
    schedule = optax.cosine_decay_schedule(1.0, 100)
    optimizer = oa.adapt(
        optax.sgd(rate, 0.5),
        alpha=0.4,
        anneal_steps=30,
        min_distance=0.02,
        multiplier=schedule,
        weight_decay=0.1,
    )
    assert_close(run(optimizer, BATCHES[:70])[0], by_hand(70, schedule, 0.1), 1e-6)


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
        warming.update(X0, warming.init(X0), X0)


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
