"""Training that is no classification: two players, a policy, shifting data and a full batch.

Each loop returns a score and its optimizer's last state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import linen as nn

Optimizer = Any
Outcome = tuple[jax.Array, Any]


class _Net(nn.Module):
    width: int
    outputs: int
    activation: Callable[[jax.Array], jax.Array] = nn.relu

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for _ in range(2):
            x = self.activation(nn.Dense(self.width)(x))
        return nn.Dense(self.outputs)(x)

    def at(self, params: Any, x: jax.Array) -> Any:
        return self.apply(params, x)


class _Learner(NamedTuple):
    params: Any
    state: Any

    def stepped(self, optimizer: Optimizer, grads: Any) -> "_Learner":
        updates, state = optimizer.update(grads, self.state, self.params)
        return _Learner(optax.apply_updates(self.params, updates), state)


def _learner(optimizer: Optimizer, net: _Net, key: jax.Array, inputs: int) -> _Learner:
    params = net.init(key, jnp.zeros(inputs))
    return _Learner(params, optimizer.init(params))


def ring_gan(optimizer: Optimizer, key: jax.Array, steps: int) -> Outcome:
    """The number of the ring's 8 Gaussians that get 2% of the samples, within 3 deviations."""
    batch, latent, deviation = 128, 8, 0.05
    angles = jnp.arange(8) * jnp.pi / 4
    centres = 2 * jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1)
    generator, critic = _Net(64, 2), _Net(64, 1)
    fake = lambda params, key, n: generator.at(params, jax.random.normal(key, (n, latent)))
    surprise = lambda params, x, sign: jax.nn.softplus(-sign * critic.at(params, x)).mean()

    def step(players: tuple[_Learner, _Learner], key: jax.Array) -> tuple[Any, None]:
        (making, judging), keys = players, jax.random.split(key, 4)
        real = jax.random.choice(keys[0], centres, (batch,))
        real += deviation * jax.random.normal(keys[1], real.shape)
        made = fake(making.params, keys[2], batch)
        judge_loss = lambda params: surprise(params, real, 1) + surprise(params, made, -1)
        judging = judging.stepped(optimizer, jax.grad(judge_loss)(judging.params))
        make_loss = lambda params: surprise(judging.params, fake(params, keys[3], batch), 1)
        return (making.stepped(optimizer, jax.grad(make_loss)(making.params)), judging), None

    keys = jax.random.split(key, 4)
    start = _learner(optimizer, generator, keys[0], latent), _learner(optimizer, critic, keys[1], 2)
    (making, judging), _ = jax.lax.scan(step, start, jax.random.split(keys[2], steps))
    distances = jnp.linalg.norm(fake(making.params, keys[3], 2500)[:, None] - centres, axis=-1)
    return jnp.sum(jnp.mean(distances < 3 * deviation, 0) >= 0.02), (making.state, judging.state)


def pushed(cart: jax.Array, right: jax.Array) -> jax.Array:
    """Barto, Sutton and Anderson's cart and pole, 20 ms later. The state lies on the first axis."""
    _, speed, angle, spin = cart
    mass, pole_mass, half_length, sin, cos = 1.1, 0.1, 0.5, jnp.sin(angle), jnp.cos(angle)
    force = (jnp.where(right, 10, -10) + pole_mass * half_length * spin**2 * sin) / mass
    turning = (9.8 * sin - cos * force) / (half_length * (4 / 3 - pole_mass * cos**2 / mass))
    acceleration = force - pole_mass * half_length * turning * cos / mass
    return cart + 0.02 * jnp.stack([speed, acceleration, spin, turning])


def cart_pole(optimizer: Optimizer, key: jax.Array, steps: int) -> Outcome:
    """REINFORCE. The score is the mean length of an episode over the whole run, of at most 200."""
    episodes, horizon, discount, policy = 16, 200, 0.99, _Net(32, 1, nn.tanh)

    def loss(params: Any, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        def act(carry: Any, key: jax.Array) -> tuple[Any, Any]:
            cart, alive = carry
            right = jax.random.bernoulli(key, nn.sigmoid(policy.at(frozen, cart.T)[:, 0]))
            later = jnp.where(alive, pushed(cart, right), cart)
            stands = alive & (abs(later[0]) < 2.4) & (abs(later[2]) < jnp.radians(12))
            return (later, stands), (cart.T, right, alive)

        frozen, keys = jax.lax.stop_gradient(params), jax.random.split(key, horizon + 1)
        start = jax.random.uniform(keys[0], (4, episodes), minval=-0.05, maxval=0.05)
        _, (carts, right, alive) = jax.lax.scan(act, (start, jnp.ones(episodes, bool)), keys[1:])
        returns = (1 - discount ** jnp.cumsum(alive[::-1], 0)[::-1]) / (1 - discount)
        advantage = (returns - returns.mean(where=alive)) / returns.std(where=alive)
        surprise = optax.sigmoid_binary_cross_entropy(policy.at(params, carts)[..., 0], right)
        return jnp.mean(advantage * surprise, where=alive), alive.sum(0).mean()

    def step(learner: _Learner, key: jax.Array) -> tuple[_Learner, jax.Array]:
        grads, length = jax.grad(loss, has_aux=True)(learner.params, key)
        return learner.stepped(optimizer, grads), length

    keys = jax.random.split(key, steps + 1)
    learner, lengths = jax.lax.scan(step, _learner(optimizer, policy, keys[0], 4), keys[1:])
    return lengths.mean(), learner.state


def shifting_regression(optimizer: Optimizer, key: jax.Array, steps: int) -> Outcome:
    """A linear model whose targets change sign after ``steps``.

    The score is the count of further steps until the loss is within twice the noise's variance.
    """
    features, batch, noise, patience = 20, 32, 0.1, 3000
    keys = jax.random.split(key)
    truth = jax.random.normal(keys[0], (features,))

    def step(learner: _Learner, count: jax.Array) -> tuple[_Learner, jax.Array]:
        drawn = jax.random.normal(jax.random.fold_in(keys[1], count), (batch, features + 1))
        x, wanted = drawn[:, 1:], jnp.where(count < steps, truth, -truth)
        loss = lambda w: jnp.mean((x @ (w - wanted) - noise * drawn[:, 0]) ** 2)
        excess = jnp.sum((learner.params - wanted) ** 2)
        return learner.stepped(optimizer, jax.grad(loss)(learner.params)), excess

    start = _Learner(jnp.zeros(features), optimizer.init(jnp.zeros(features)))
    learner, excess = jax.lax.scan(step, start, jnp.arange(steps + patience))
    return jnp.argmax(jnp.append(excess[steps:] < noise**2, True)), learner.state


def physics_informed(optimizer: Optimizer, key: jax.Array, steps: int) -> Outcome:
    """Poisson's equation on [-1, 1] at 64 fixed points. The score is the last loss."""
    net, points, ends = _Net(32, 1, nn.tanh), jnp.linspace(-1, 1, 64), jnp.array([-1.0, 1.0])
    exact = lambda x: jnp.sin(jnp.pi * x) + jnp.sin(3 * jnp.pi * x) / 4
    second = lambda u: jax.vmap(jax.jacfwd(jax.jacfwd(u)))(points)

    def loss(params: Any) -> jax.Array:
        error = lambda x: net.at(params, x[None])[0] - exact(x)
        return jnp.mean((second(error) / jnp.pi**2) ** 2) + jnp.mean(jax.vmap(error)(ends) ** 2)

    step = lambda learner, _: (learner.stepped(optimizer, jax.grad(loss)(learner.params)), None)
    learner, _ = jax.lax.scan(step, _learner(optimizer, net, key, 1), length=steps)
    return loss(learner.params), learner.state
