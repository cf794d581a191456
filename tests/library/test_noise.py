"""Full-batch methods on noisy gradients: ``adgd``'s fallback, and ``diagnose``."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen as nn
from flax.training.train_state import TrainState
from sklearn.datasets import load_digits

import optax_adgd as oa
from optax_adgd._methods import fallback
from tests.library.helpers import assert_close, least_squares, rosenbrock, train
from tests.library.test_adsgd import BATCHES, FEATURES, TARGETS, X0, run

FULL_BATCH = {
    "adgd": oa.adgd(),
    "accel": oa.adgd_accel(),
    "adprox": oa.adprox(oa.prox.l1(1e-3)),
    "chain": optax.chain(optax.clip_by_global_norm(1.0), oa.adgd(average=True)),
}


@pytest.mark.slow
@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("name", FULL_BATCH)
def test_diagnose_tells_minibatch_collapse_from_convergence(name, double):
    with jax.enable_x64(double):
        assert "adsgd" in oa.diagnose(run(FULL_BATCH[name], BATCHES, x0=0 * X0)[2])
        for loss in (lambda w: least_squares(w, FEATURES.copy(), TARGETS.copy()), rosenbrock):
            assert oa.diagnose(train(FULL_BATCH[name], loss, jnp.zeros(8), 20_000)[1]) is None


def test_diagnose_passes_adsgd_and_notices_lasting_nans():
    assert oa.diagnose(run(oa.adsgd(), BATCHES)[2]) is None
    optimizer = oa.adgd()
    w, state = train(optimizer, rosenbrock, jnp.zeros(2), 3)
    state = jax.lax.fori_loop(0, 99, lambda _, s: optimizer.update(w * jnp.nan, s, w)[1], state)
    assert "NaN" in oa.diagnose(state)
    with pytest.raises(ValueError, match="no state"):
        oa.diagnose(optax.adam(1.0).init(w))


def test_diagnose_notices_adqn_on_minibatches():
    optimizer = oa.adqn()

    def step(carry, rows):
        w, state = carry
        value, grads = jax.value_and_grad(least_squares)(
            w, *(jnp.array(a)[rows] for a in (FEATURES, TARGETS))
        )
        updates, state = optimizer.update(grads, state, w, value=value)
        return (w + updates, state), None

    (_, state), _ = jax.lax.scan(step, (jnp.zeros(8), optimizer.init(jnp.zeros(8))), BATCHES[:, 0])
    assert "adapt" in oa.diagnose(state)


SEEDS = np.arange(200)


def follow(optimizer, gradient, x0, steps, seed=0):
    """The parameters and the state after each step. ``gradient`` takes them and a key."""

    def step(carry, key):
        x, state = carry
        updates, state = optimizer.update(gradient(x, key), state, x)
        return ((x + updates, state),) * 2

    keys = jax.random.split(jax.random.key(seed), steps)
    return jax.lax.scan(step, (x0, optimizer.init(x0)), keys)[1]


def at(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)


def regression(w, key):
    features, noise = jax.random.normal(key, (2, 16, len(w)))
    return features.T @ (features @ (w - len(w) ** -0.5) + noise[:, 0] / 2) / 16


CHAINS = {
    "alone": oa.adgd(),
    "behind clipping and decay": optax.chain(
        optax.clip_by_global_norm(1.0), optax.add_decayed_weights(1e-3), oa.adgd()
    ),
    "scale_by": optax.chain(oa.scale_by_adgd(), optax.scale(-1)),
    "averaged": oa.adgd(average=True),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size", "steps"),
    [*((name, 30, 30) for name in CHAINS), ("alone", 8, 50), ("alone", 3, 150), ("alone", 1, 999)],
)
def test_adgd_notices_minibatches_soon_and_learns_as_dog_does(name, size, steps):
    ws, states = follow(CHAINS[name], regression, jnp.zeros(size), 3000)
    assert "fallback" in oa.diagnose(at(states, steps))
    dog = follow(
        optax.contrib.dog(init_step=("heuristic", 1e-4)), regression, jnp.zeros(size), 3000
    )[0]
    error = lambda ws: jnp.linalg.norm(ws[-300:] - size**-0.5, axis=1).mean()
    assert error(ws) < min(0.3, 2 * error(dog))
    if name == "averaged":
        assert error(optax.tree.get(states, "average")) < 0.3


@pytest.mark.parametrize("double", [False, True])
def test_also_when_each_batch_moves_parameters_that_are_still_zero(double):
    def sparse(w, key):
        rows = jax.random.randint(key, (8,), 0, len(w))
        return jnp.zeros_like(w).at[rows].add(w[rows] - 1)

    with jax.enable_x64(double):
        assert "fallback" in oa.diagnose(at(follow(oa.adgd(), sparse, jnp.zeros(5000), 50)[1], -1))


def shifted(x, key):
    return x - 1 + jax.random.normal(key, x.shape)


@pytest.mark.parametrize("size", [1, 3, 300])
def test_noise_as_large_as_the_gradient_is_noticed_in_about_30_steps_at_any_size(size):
    states = jax.vmap(lambda seed: follow(oa.adgd(), shifted, jnp.zeros(size), 99, seed)[1])(SEEDS)
    waits = (~fallback.is_active(states)).sum(1)
    assert np.median(waits) < 35 and np.mean(waits < 50) > 0.95 and waits.max() < 99


@pytest.mark.slow
@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize(("size", "spread"), [(1, 0.0), (30, 1.5)])
def test_an_unusual_batch_does_not_end_the_warm_up(size, spread, double):
    def heavy_tailed(x, key):
        return shifted(x, key) * jnp.exp(spread * jax.random.normal(jax.random.fold_in(key, 1)))

    with jax.enable_x64(double):
        run = lambda seed: follow(oa.adgd(), heavy_tailed, jnp.full(size, 2.0), 3000, seed)[0]
        errors = jnp.abs(jax.vmap(run)(SEEDS)[:, -300:] - 1).mean((1, 2))
        assert errors.max() < 0.5  # from 1


def test_once_settled_the_fallback_is_dog(x64):
    ws, states = follow(oa.adgd(), regression, jnp.zeros(30), 300)
    keys, reach = jax.random.split(jax.random.key(0), 300), float(states.theta[199])
    squares = (reach / states.stepsize[199]) ** 2
    for k in range(200, 300):
        gradient = regression(ws[k - 1], keys[k])
        reach = max(reach, np.linalg.norm(ws[k - 1] - states.prev_params[199]))
        squares += gradient @ gradient
        assert_close(ws[k], ws[k - 1] - reach / squares**0.5 * gradient, 1e-12)


def test_the_fallback_skips_a_batch_that_is_not_finite():
    optimizer = oa.adgd()
    w, state = at(follow(optimizer, regression, jnp.zeros(30), 200), -1)
    updates, new = optimizer.update(w * jnp.nan, state, w)
    assert not updates.any()
    assert_close(new[:4], state[:4], 0, 1e-6)


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 1.0), (1.0, 0.0), (1e6, 1.0)])
def test_rounding_noise_at_an_optimum_does_not_drive_it_away(scale, offset):
    target, curvatures = jnp.linspace(1, 2, 50), scale * jnp.geomspace(1, 30, 50)
    gradient = lambda x, key: curvatures * (x - target + 1e-7 * jax.random.normal(key, (50,)))
    xs, states = follow(oa.adgd(), gradient, target + offset, 5000)
    assert "fallback" in oa.diagnose(at(states, -1))
    switch = np.argmax(fallback.is_active(states))
    assert jnp.abs(xs[switch:] - target).max() < 2e-5


FIXED = {
    "valley": (rosenbrock, [-1.2, 1, 0.5]),
    "sharp": (lambda x: jnp.sqrt(1e-6 + (x - 1) ** 2).sum(), [1e4, 300, -7]),
    "kinks": (lambda x: jnp.abs(x - 1).sum() + (x @ x) / 9, [3.0, -2, 0.3]),
    "far apart": (lambda x: (x[0] - 1e6) ** 2 + jnp.cosh(1e3 * x[1]), [1e6, 0.01]),
}


@pytest.mark.parametrize("name", FIXED)
def test_a_fixed_loss_never_falls_back_and_pauses_only_below_rounding(name):
    loss, x0 = FIXED[name]
    xs, states = follow(oa.adgd(), lambda x, _: jax.grad(loss)(x), jnp.array(x0), 3000)
    assert (states.noisy_steps % 256 == 0).all() and oa.diagnose(at(states, -1)) is None
    steps = -states.stepsize[1:, None] * states.prev_grads[1:]
    missed = jnp.linalg.norm(jnp.diff(xs, axis=0) - steps, axis=1)
    retreated = (states.prev_params[1:] != xs[:-1]).any(1)
    sizes = jnp.linalg.norm(xs, axis=1)
    assert (retreated | (missed <= 2e-7 * (sizes[:-1] + sizes[1:]))).all()


def test_a_network_learns_in_an_unchanged_flax_loop():
    pixels, digits = map(jnp.asarray, load_digits(return_X_y=True))
    model = nn.Sequential([nn.Dense(64), nn.relu, nn.Dense(10)])

    def step(state, rows):
        logits = lambda params: model.apply(params, pixels[rows] / 16)
        loss = lambda p: optax.softmax_cross_entropy_with_integer_labels(
            logits(p), digits[rows]
        ).mean()
        return state.apply_gradients(grads=jax.grad(loss)(state.params)), None

    def accuracy(optimizer):
        params, tx = (
            model.init(jax.random.key(0), pixels),
            optax.chain(optax.clip_by_global_norm(1.0), optimizer),
        )
        batches = jax.random.randint(jax.random.key(1), (1500, 32), 0, 1400)
        state = jax.lax.scan(step, TrainState.create(apply_fn=None, params=params, tx=tx), batches)[
            0
        ]
        return 100 * jnp.mean(
            model.apply(state.params, pixels[1400:] / 16).argmax(1) == digits[1400:]
        )

    assert accuracy(oa.adgd()) > max(
        85, accuracy(optax.contrib.dog(init_step=("heuristic", 1e-4))) - 2
    )
