"""``adapt`` in loops that pass it nothing but gradients, and what ``diagnose`` says of it."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import optimistix
import pytest
from flax import linen as nn
from flax import nnx
from flax.training.train_state import TrainState
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from sklearn.datasets import load_digits

import optax_adgd as oa
from tests.library.helpers import assert_close

STEPS = 1000
TARGET = np.array([1.0, -2.0, 0.5, 3.0], np.float32)


def follow(optimizer, gradient, x0, steps=STEPS, grad_fn=False, key=None):
    """The final parameters and state, for a gradient that is a function of a key too."""

    def step(carry, key):
        (x, state), of_batch = carry, lambda x: gradient(x, key)
        extra = {"grad_fn": of_batch} if grad_fn else {}
        updates, state = optimizer.update(of_batch(x), state, x, **extra)
        return (optax.apply_updates(x, updates), state), None

    keys = jax.random.split(jax.random.key(0) if key is None else key, steps)
    return jax.lax.scan(step, (x0, optimizer.init(x0)), keys)[0]


def noisy(x, key):
    return x - TARGET + 0.3 * jax.random.normal(key, x.shape)


CLIP = optax.clip_by_global_norm(1.0)
WRAPPED = {
    "clipped": lambda: optax.chain(CLIP, oa.adapt()),
    "MultiSteps": lambda: optax.MultiSteps(oa.adapt(), 2),
    "apply_if_finite": lambda: optax.apply_if_finite(oa.adapt(), 3),
    "masked": lambda: optax.masked(oa.adapt(), True),
    "inject_hyperparams": lambda: optax.inject_hyperparams(oa.adapt)(),
    "decayed": lambda: oa.adapt(multiplier=optax.cosine_decay_schedule(1.0, STEPS // 2)),
    "warmed": lambda: oa.adapt(multiplier=optax.warmup_cosine_decay_schedule(0, 1, 300, STEPS)),
    "SGD with momentum": lambda: oa.adapt(optax.sgd(1e-7, 0.9)),
    "Lion": lambda: oa.adapt(optax.lion(1.0, weight_decay=0.0)),
    "momentum added": lambda: oa.adapt(optax.chain(optax.rmsprop(1.0), optax.ema(0.9))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WRAPPED)
def test_it_finds_a_noisy_mean_from_zero(name):
    run = lambda key: follow(WRAPPED[name](), noisy, jnp.zeros(4), key=key)
    x, state = jax.vmap(run)(jax.random.split(jax.random.key(0), 50))
    assert np.sqrt(np.mean((x - TARGET[None]) ** 2)) < 0.12  # one batch's noise is 0.3
    assert oa.diagnose(state) is None


def test_it_trains_where_optax_drops_grad_fn():
    optimizer = optax.chain(CLIP, optax.MultiSteps(oa.adapt(), 4))
    assert_close(follow(optimizer, noisy, jnp.zeros(4), grad_fn=True)[0], TARGET, 0.15)


def test_a_mask_leaves_the_other_parameters_to_another_optimizer():
    optimizer = optax.partition({0: oa.adapt(), 1: optax.set_to_zero()}, [0, 1])
    gradient = lambda xs, key: [noisy(x, key) for x in xs]
    assert_close(follow(optimizer, gradient, [jnp.ones(4)] * 2)[0], [TARGET, 1], 0.15)


def test_a_sweep_gives_each_run_what_it_gets_alone(x64):
    run = lambda key, alpha: follow(oa.adapt(alpha=alpha), noisy, jnp.ones(4), key=key)[0]
    runs = oa.sweep(run, 3, {"alpha": [0.2, 0.6]}).runs
    assert_close(runs[2, 0], run(jax.random.key(2), 0.2), 1e-9)
    assert_close(runs, np.broadcast_to(TARGET, runs.shape), 0.3)


@pytest.mark.parametrize(("first", "last"), [(1, 1e3), (1e-6, 1e-3), (0, 1e3), (1e3, 1)])
@pytest.mark.parametrize("base", [None, optax.sgd(1.0, 0.9)], ids=["default", "SGD"])
def test_parameters_travel_far_in_any_units(first, last, base):
    gradient = lambda x, key: noisy(x / last, key)
    x, state = follow(oa.adapt(base), gradient, jnp.full(4, first, float))
    assert_close(x / last, TARGET, 0.3)
    assert oa.diagnose(state) is None


@pytest.mark.parametrize(("base", "first"), [(None, None), (optax.sgd(1.0, 0.9), 1e-8)])
def test_a_start_at_zero_that_is_near_the_answer(base, first):
    """The default first step is 30 times the whole way. SGD then needs a shorter one."""
    gradient = lambda x, key: noisy(x / 1e-5, key)
    x, _ = follow(oa.adapt(base, init_stepsize=first), gradient, jnp.zeros(4))
    assert_close(x / 1e-5, TARGET, 0.3)


@pytest.mark.slow
def test_numpyros_own_loop_finds_a_conjugate_posterior():
    data = np.random.default_rng(0).normal([3.0, -40.0], 2.0, (400, 2)).astype(np.float32)

    def model():
        mean = numpyro.sample("mean", dist.Normal(0, 100).expand([2]).to_event(1))
        with numpyro.plate("rows", 400, subsample_size=200) as rows:
            numpyro.sample("data", dist.Normal(mean, 2.0).to_event(1), obs=jnp.asarray(data)[rows])

    svi = SVI(model, AutoNormal(model), oa.adapt(), Trace_ELBO())
    result = svi.run(jax.random.key(0), 4000, progress_bar=False)
    assert_close(result.params["mean_auto_loc"], data.mean(0), 0.1)  # its standard deviation
    assert_close(result.params["mean_auto_scale"], 2 / 400**0.5, 0, rtol=0.3)
    assert oa.diagnose(result.state) is None


def test_optimistixs_own_loop():
    solver = optimistix.OptaxMinimiser(oa.adapt(), rtol=1e-6, atol=1e-6)
    loss = lambda x, _: jnp.sum((x - TARGET) ** 2)
    assert_close(
        optimistix.minimise(loss, solver, jnp.ones(4), max_steps=STEPS).value, TARGET, 1e-3
    )


PIXELS, DIGITS = load_digits(return_X_y=True)
PIXELS, ROWS = np.float32(PIXELS / 16), np.random.default_rng(0).integers(1400, size=(STEPS, 32))
NETWORK = nn.Sequential([nn.Dense(64), nn.relu, nn.Dense(10)])


def cross_entropy(predict, rows):
    logits, labels = predict(jnp.asarray(PIXELS)[rows]), jnp.asarray(DIGITS)[rows]
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def accuracy(predict):
    return 100 * np.mean(predict(PIXELS[1400:]).argmax(1) == DIGITS[1400:])


def in_linen(optimizer, grad_fn=False):
    """The held-out accuracy and the final ``TrainState``."""

    def step(state, rows):
        gradient = jax.grad(lambda p: cross_entropy(lambda x: state.apply_fn(p, x), rows))
        if grad_fn:
            return oa.apply_gradients(state, grads=gradient(state.params), grad_fn=gradient), None
        return state.apply_gradients(grads=gradient(state.params)), None

    params = NETWORK.init(jax.random.key(0), PIXELS[:1])
    state = TrainState.create(apply_fn=NETWORK.apply, params=params, tx=optimizer)
    state = jax.lax.scan(step, state, ROWS)[0]
    return accuracy(lambda x: NETWORK.apply(state.params, x)), state


@pytest.fixture(scope="module")
def tuned_adam():
    return max(in_linen(optax.adam(rate))[0] for rate in (1e-3, 3e-3, 1e-2))


RECIPES = {
    "default": None,
    "warm-up": optax.adam(optax.linear_schedule(0, 1e-3, 200)),
    "warm-up and decay": optax.adamw(
        optax.warmup_cosine_decay_schedule(0, 1e-3, 200, STEPS), weight_decay=0.01
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("grad_fn", [False, True])
@pytest.mark.parametrize("recipe", RECIPES)
def test_linens_own_loop_comes_near_tuned_adam(recipe, grad_fn, tuned_adam):
    found, state = in_linen(optax.chain(CLIP, oa.adapt(RECIPES[recipe])), grad_fn)
    assert found > tuned_adam - 2.5 and oa.diagnose(state) is None


@pytest.mark.slow
def test_nnxs_own_loop_comes_near_tuned_adam(tuned_adam):
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(64, 64, rngs=rngs), nnx.relu, nnx.Linear(64, 10, rngs=rngs))
    optimizer = nnx.Optimizer(model, oa.adapt(), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer, rows):
        optimizer.update(model, nnx.grad(cross_entropy)(model, rows))

    for rows in ROWS:
        step(model, optimizer, rows)
    assert accuracy(model) > tuned_adam - 2.5 and oa.diagnose(optimizer.opt_state) is None


def test_the_decay_of_a_base_reaches_the_steps():
    def last_step(schedule):
        optimizer = oa.adapt(optax.adam(schedule))
        gradient = lambda x, key: x - 1 + jax.random.normal(key, x.shape)
        x, state = follow(optimizer, gradient, jnp.zeros(1000))
        return jnp.linalg.norm(optimizer.update(gradient(x, jax.random.key(1)), state, x)[0])

    warm_up = optax.linear_schedule(0, 1e-3, 200)
    decay = optax.warmup_cosine_decay_schedule(0, 1e-3, 200, STEPS, 1e-5)
    assert last_step(decay) < last_step(warm_up) / 10


FLAWED = {
    "SGD": (optax.sgd(1.0), "momentum"),
    "RMSProp": (optax.rmsprop(1.0), "momentum"),
    "weight decay": (optax.adamw(1.0, b1=0.0), "momentum"),
    "uphill": (optax.scale_by_adam(), "sign"),
}


@pytest.mark.parametrize("name", FLAWED)
def test_a_base_that_cannot_work_is_refused_or_diagnosed(name):
    base, cause = FLAWED[name]
    with pytest.raises(ValueError, match=cause):
        follow(oa.adapt(base), noisy, jnp.ones(4))
    # With a tree for a mask, it cannot be tried on other parameters.
    hidden, gradient = optax.masked(base, {"x": True}), lambda p, key: {"x": noisy(p["x"], key)}
    assert cause in oa.diagnose(follow(oa.adapt(hidden), gradient, {"x": jnp.ones(4)}, 20)[1])


def test_with_grad_fn_a_base_needs_no_momentum_and_an_uphill_one_is_diagnosed():
    x, state = follow(oa.adapt(optax.sgd(1.0), anneal_steps=3), noisy, jnp.ones(4), grad_fn=True)
    assert_close(x, TARGET, 0.15)
    assert oa.diagnose(state) is None
    _, state = follow(oa.adapt(optax.scale_by_adam()), noisy, jnp.ones(4), 20, grad_fn=True)
    assert "sign" in oa.diagnose(state)


@pytest.mark.parametrize("grad_fn", [False, True])
def test_diagnose_counts_skipped_batches(grad_fn):
    gradient = lambda x, _: jax.grad(lambda x: jnp.linalg.norm(x) ** 2 - x.sum())(x)
    x, state = follow(oa.adapt(), gradient, jnp.zeros(4), 50, grad_fn)
    assert (
        (x == 0).all() and "50 of 50 batches" in oa.diagnose(state) and "NaN" in oa.diagnose(state)
    )

    bad = jax.vmap(jax.random.bernoulli, (0, None))(
        jax.random.split(jax.random.key(0), STEPS), 0.02
    )
    gradient = lambda x, key: jnp.where(
        jax.random.bernoulli(key, 0.02), jnp.inf, noisy(x, jax.random.fold_in(key, 1))
    )
    x, state = follow(oa.adapt(), gradient, jnp.zeros(4), grad_fn=grad_fn)
    assert_close(x, TARGET, 0.4)
    assert f"skipped {bad.sum()} of {STEPS} batches" in oa.diagnose(state)


@pytest.mark.parametrize("grad_fn", [False, True])
def test_diagnose_reports_a_rate_that_has_run_away(grad_fn):
    sloping = lambda x, key: 1 + 0.1 * jax.random.normal(key, x.shape)
    assert "run away" in oa.diagnose(follow(oa.adapt(), sloping, jnp.ones(50), 300, grad_fn)[1])


def layered(depth, size):
    """The gradient and the start of a linear network that learns a matrix of rank 1."""
    wanted = jnp.outer(jnp.linspace(-1, 1, 8), jnp.ones(8))

    def loss(matrices, key):
        x = jax.random.normal(key, (16, 8))
        return jnp.mean((jnp.linalg.multi_dot([x, *matrices]) - x @ wanted) ** 2)

    return jax.grad(loss), list(size * jax.random.normal(jax.random.key(1), (depth, 8, 8)))


def test_diagnose_reports_momentum_after_adapt_and_the_cap_that_it_names_helps():
    delayed = lambda **options: optax.chain(oa.adapt(**options), optax.ema(0.99))
    assert "optax.ema" in oa.diagnose(follow(delayed(), *layered(3, 0.3), 1500)[1])
    found, state = follow(delayed(max_rate=1e-3), *layered(3, 0.3), 1500)
    assert oa.diagnose(state) is None and abs(jnp.linalg.multi_dot(found)).max() < 2


@pytest.mark.parametrize(("depth", "size"), [(2, 1e-8), (3, 1e-3)])
def test_diagnose_is_silent_when_the_gradient_grows_from_a_tiny_start(depth, size):
    found, state = follow(oa.adapt(), *layered(depth, size), 1500)
    assert_close(jnp.linalg.multi_dot(found)[-1], np.ones(8), 0.1)
    assert oa.diagnose(state) is None


@pytest.mark.parametrize("factor", [30, 1e4])
def test_one_outlying_batch_neither_raises_the_rate_nor_is_reported(factor):
    optimizer = oa.adapt(log_rate=True)

    def step(carry, count):
        x, state = carry
        noise = jax.random.normal(jax.random.fold_in(jax.random.key(0), count), x.shape)
        updates, state = optimizer.update(
            x - 1 + jnp.where(count == 2000, factor, 1) * noise, state, x
        )
        return (x + updates, state), state.learning_rate

    start = jnp.zeros(20), optimizer.init(jnp.zeros(20))
    (_, state), rates = jax.lax.scan(step, start, jnp.arange(2500))
    assert rates[2000:].max() < 2 * rates[1500:2000].max() and oa.diagnose(state) is None


@pytest.mark.parametrize(("second", "share"), [(jnp.zeros, 1e-3 + 0.02 / 2), (jnp.ones, 1e-3)])
def test_the_first_step_is_longer_from_a_matrix_of_zeros(second, share):
    params = {"first": jnp.ones((8, 2)), "second": second((2, 8))}
    optimizer = oa.adapt()
    step = optimizer.update(jax.tree.map(jnp.ones_like, params), optimizer.init(params), params)[0]
    assert optax.tree.norm(step) / optax.tree.norm(params) == pytest.approx(share, 1e-4)


def test_diagnose_reports_a_rate_that_has_collapsed():
    cliff = lambda x, key: noisy(x, key) + 1e15 * (x != 1)
    assert "collapsed" in oa.diagnose(follow(oa.adapt(), cliff, jnp.ones(4), 30, grad_fn=True)[1])
    tiny = oa.adapt(init_stepsize=1e-30)
    assert "collapsed" in oa.diagnose(follow(tiny, noisy, jnp.ones(4), 30)[1])
