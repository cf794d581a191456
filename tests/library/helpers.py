import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax


def identity_prox(params, stepsize):
    return params


def make_step(optimizer, loss, pass_value=True):
    """One step of a plain Optax loop, given every extra argument that any method wants."""

    def step(params, state, *args):
        grad_fn = lambda p: optax.tree.conj(jax.grad(loss)(p, *args))
        extra = {"value": loss(params, *args)} if pass_value else {}
        extra |= {"grad_fn": grad_fn, "all_params": params}
        updates, state = optimizer.update(grad_fn(params), state, params, **extra)
        return optax.apply_updates(params, updates), state

    return step


def trajectory(optimizer, loss, x0, steps, *args, pass_value=True):
    """The parameters and the states after each of ``steps`` updates."""
    step = make_step(optimizer, loss, pass_value)

    def body(carry, _):
        carry = step(*carry, *args)
        return carry, carry

    return jax.lax.scan(body, (x0, optimizer.init(x0)), length=steps)[1]


def train(optimizer, loss, x0, steps, *args):
    """The final parameters and state."""
    step = make_step(optimizer, loss)
    return jax.lax.fori_loop(0, steps, lambda _, c: step(*c, *args), (x0, optimizer.init(x0)))


def assert_close(actual, expected, atol, rtol=0.0):
    def leaf(a, b):
        a, b = np.asarray(a).astype(complex), np.asarray(b).astype(complex)
        np.testing.assert_allclose(a, b, atol=atol, rtol=rtol, equal_nan=False)

    jax.tree.map(leaf, actual, expected)


def assert_identical(actual, expected):
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), actual, expected)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def logistic(w, features, labels, l2):
    return jnp.mean(jax.nn.softplus(-labels * (features @ w))) + l2 / 2 * w @ w


def least_squares(w, features, targets):
    return jnp.mean((features @ w - targets) ** 2) / 2


def regression_data(seed=0, rows=60, columns=8):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, columns)) * np.linspace(0.5, 2, columns)
    weights = rng.normal(size=columns) * (np.arange(columns) % 2)
    return features, features @ weights + 0.3 * rng.normal(size=rows)


def classification_data(seed=0, rows=60, columns=8):
    features, targets = regression_data(seed, rows, columns)
    return features, np.sign(targets + np.random.default_rng(seed).normal(size=rows))


@contextlib.contextmanager
def compilations():
    """Gives a list with an entry for each program that is compiled, or loaded from disk."""
    events = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
