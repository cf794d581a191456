"""Logging and capping the rate of ``adapt``, and its weight decay."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_adgd as oa
from tests.library.helpers import assert_close, assert_identical

START = {"matrix": np.full((16, 16), 0.5, np.float32), "bias": np.ones(5, np.float32)}
STEPS = 80
DECAY = optax.cosine_decay_schedule(1.0, STEPS)


def run(optimizer, with_grad_fn=False):
    """The updates and the states on a noisy bowl whose minimum is far away."""

    def step(carry, key):
        params, state = carry
        noise = optax.tree.random_like(key, params)
        grad_fn = lambda p: jax.tree.map(lambda x, n: x - 30 + n, p, noise)
        extra = {"grad_fn": grad_fn} if with_grad_fn else {}
        updates, state = optimizer.update(grad_fn(params), state, params, **extra)
        return (optax.apply_updates(params, updates), state), (updates, state)

    keys = jax.random.split(jax.random.key(0), STEPS)
    return jax.lax.scan(step, (START, optimizer.init(START)), keys)[1]


def like_adam(updates):
    entries = np.hstack([np.reshape(x, (STEPS, -1)) for x in jax.tree.leaves(updates)])
    return np.sqrt(np.mean(entries.astype(float) ** 2, 1)) / 0.2


@pytest.mark.slow
@pytest.mark.parametrize("with_grad_fn", [False, True])
@pytest.mark.parametrize("base", [None, optax.sgd(1e-7, 0.9)])
def test_the_logged_rate_is_that_of_the_steps_and_changes_none(base, with_grad_fn):
    updates, states = run(oa.adapt(base, multiplier=DECAY, log_rate=True), with_grad_fn)
    assert_close(optax.tree.get(states, "learning_rate"), like_adam(updates), 0, 1e-4)
    assert_close(updates, run(oa.adapt(base, multiplier=DECAY), with_grad_fn)[0], 1e-6, 1e-4)
    assert oa.diagnose(jax.tree.map(lambda x: x[-1], states)) is None


def test_each_group_of_a_partition_logs_its_own_rate():
    groups = {name: oa.adapt(log_rate=True) for name in START}
    updates, states = run(optax.partition(groups, {name: name for name in START}))
    for name, group in states.inner_states.items():
        assert_close(optax.tree.get(group, "learning_rate"), like_adam(updates[name]), 0, 1e-4)


def test_logging_can_begin_from_a_state_that_has_none():
    state = oa.adapt().update(START, oa.adapt().init(START), START)[1]
    updates, logged = oa.adapt(log_rate=True).update(START, state, START)
    assert_identical((updates, logged.inner), oa.adapt().update(START, state, START))


@pytest.mark.parametrize("with_grad_fn", [False, True])
@pytest.mark.parametrize("base", [None, optax.sgd(1e7, 0.9)])
def test_a_rate_that_wants_to_grow_follows_the_cap_and_its_decay(base, with_grad_fn):
    rates = like_adam(run(oa.adapt(base, multiplier=DECAY, max_rate=0.01), with_grad_fn)[0])
    caps = 0.01 * DECAY(np.arange(STEPS))
    assert (rates <= 1.0001 * caps).all()
    assert_close(rates[20:], caps[20:], 0, 1e-3)


@pytest.mark.parametrize(
    "mask", [{"matrix": True, "bias": False}, lambda p: jax.tree.map(lambda x: x.ndim > 1, p)]
)
def test_weight_decay_takes_the_mask_and_the_schedule_of_adamw(mask):
    schedule = optax.linear_schedule(0.1, 0.5, 4)
    ours, plain = oa.adapt(weight_decay=schedule, mask=mask, log_rate=True), oa.adapt()
    theirs = optax.add_decayed_weights(1.0, mask)
    decayed = theirs.update(optax.tree.zeros_like(START), theirs.init(START), START)[0]
    state = ours.init(START)
    for count in range(3):
        expected = plain.update(START, state.inner, START)[0]
        updates, state = ours.update(START, state, START)
        strength = -state.learning_rate * schedule(count)
        assert_close(updates, optax.tree.add_scale(expected, strength, decayed), 1e-9)


def test_a_constant_multiplier_warns_and_the_recipe_that_it_names_works():
    with pytest.warns(UserWarning, match="partition inside the base"):
        run(oa.adapt(multiplier=0.01))
    rates = {"matrix": optax.adam(0.01), "bias": optax.adam(1.0)}
    updates = run(oa.adapt(optax.partition(rates, {name: name for name in START})))[0]
    assert_close(like_adam(updates["matrix"])[20] / like_adam(updates["bias"])[20], 0.01, 0, 0.1)


def test_the_new_options_add_no_hyperparameter_to_a_state_and_slips_are_explained():
    injected = optax.inject_hyperparams(oa.adapt)().init(jnp.ones(2)).hyperparams
    assert set(injected) == {"multiplier", "alpha", "anneal_steps", "min_distance", "refresh_every"}
    for options, cause in [({"max_rate": 0}, "positive"), ({"mask": True}, "`weight_decay`")]:
        with pytest.raises(ValueError, match=cause):
            oa.adapt(**options)
