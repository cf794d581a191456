"""The models, in Flax linen. Each takes a batch and ``train``, and returns logits."""

import functools

import jax
import jax.numpy as jnp
from flax import linen as nn

# PyTorch's default, which the paper's models used. With BatchNorm the scale of the
# weights sets the effective stepsize, so the paper's SGD settings depend on it.
_INIT = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")


def _conv(x: jax.Array, channels: int, size: int, stride: int = 1) -> jax.Array:
    layer = nn.Conv(channels, (size, size), stride, size // 2, use_bias=False, kernel_init=_INIT)
    return layer(x)


def _norm(x: jax.Array, train: bool) -> jax.Array:
    return nn.BatchNorm(not train, momentum=0.9)(x)


class ResNet(nn.Module):
    """By default the CIFAR form of ResNet-18."""

    width: int = 64
    blocks: tuple[int, ...] = (2, 2, 2, 2)
    stem_stride: int = 1

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        norm = functools.partial(_norm, train=train)
        x = nn.relu(norm(_conv(x, self.width, 3, self.stem_stride)))
        for stage, count in enumerate(self.blocks):
            for block in range(count):
                channels, stride = self.width << stage, 2 if stage and not block else 1
                y = norm(_conv(nn.relu(norm(_conv(x, channels, 3, stride))), channels, 3))
                x = nn.relu(y + (x if stride == 1 else norm(_conv(x, channels, 1, stride))))
        return nn.Dense(10, kernel_init=_INIT)(x.mean((1, 2)))


class DenseNet(nn.Module):
    """By default the CIFAR form of DenseNet-121."""

    growth: int = 32
    blocks: tuple[int, ...] = (6, 12, 24, 16)
    stem_stride: int = 1

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        activate = lambda x: nn.relu(_norm(x, train))
        x = _conv(x, 2 * self.growth, 3, self.stem_stride)
        for stage, count in enumerate(self.blocks):
            if stage:
                x = _conv(activate(x), x.shape[-1] // 2, 1)
                batch, height, width, channels = x.shape
                x = x.reshape(batch, height // 2, 2, width // 2, 2, channels).mean((2, 4))
            for _ in range(count):
                y = _conv(activate(_conv(activate(x), 4 * self.growth, 1)), self.growth, 3)
                x = jnp.concatenate([y, x], axis=-1)
        return nn.Dense(10, kernel_init=_INIT)(activate(x).mean((1, 2)))


class MLP(nn.Module):
    width: int
    classes: int

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        x = x.reshape(len(x), -1)
        for _ in range(2):
            x = nn.relu(nn.Dense(self.width)(x))
        return nn.Dense(self.classes)(x)


class Recommender(nn.Module):
    """An MLP on the embeddings of a user and a film."""

    users: int
    films: int

    @nn.compact
    def __call__(self, pairs: jax.Array, train: bool) -> jax.Array:
        user, film = nn.Embed(self.users, 16)(pairs[:, 0]), nn.Embed(self.films, 16)(pairs[:, 1])
        return MLP(64, 2)(jnp.concatenate([user, film], axis=1), train)


class Transformer(nn.Module):
    """Predicts each next character from those before it."""

    characters: int
    width: int = 64
    depth: int = 2

    @nn.compact
    def __call__(self, text: jax.Array, train: bool) -> jax.Array:
        length, mask = text.shape[1], nn.make_causal_mask(text)
        x = nn.Embed(self.characters, self.width)(text) + nn.Embed(length, self.width)(
            jnp.arange(length)
        )
        for _ in range(self.depth):
            x += nn.MultiHeadDotProductAttention(4)(nn.LayerNorm()(x), mask=mask)
            x += nn.Dense(self.width)(nn.relu(nn.Dense(2 * self.width)(nn.LayerNorm()(x))))
        return nn.Dense(self.characters)(nn.LayerNorm()(x))
