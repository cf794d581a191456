"""LoRA on the pretrained text encoder MiniLM, to tell which package a docstring comes from."""

import ast
import collections
import sysconfig
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
from flax import linen as nn

from experiments.networks import pretrained

_MINILM = "sentence-transformers/all-MiniLM-L6-v2"
_BLOCKS, _HEADS = 6, 12
_TUNED = range(4, _BLOCKS)  # the blocks that get a low-rank term
_LENGTH = 16  # tokens of each docstring, so that none needs padding
_FEWEST, _MOST = 40, 150  # docstrings of one package
_NOT_THE_LIBRARY = {"site-packages", "dist-packages", "test", "idlelib", "lib2to3", "turtledemo"}

Linear = Callable[[jax.Array, str], jax.Array]  # a layer of MiniLM, by its name


def _weight(name: str) -> np.ndarray:
    return pretrained.weights(_MINILM)[name]


def _linear(x: jax.Array, name: str) -> jax.Array:
    return x @ _weight(f"{name}.weight").T + _weight(f"{name}.bias")


def _layer_norm(x: jax.Array, name: str) -> jax.Array:
    scale, bias = (_weight(f"{name}.LayerNorm.{part}") for part in ("weight", "bias"))
    return jax.nn.standardize(x, epsilon=1e-12) * scale + bias


def _block(x: jax.Array, index: int, linear: Linear) -> jax.Array:
    at = f"encoder.layer.{index}."
    query, key, value = (
        linear(x, f"{at}attention.self.{name}").reshape(*x.shape[:2], _HEADS, -1)
        for name in ("query", "key", "value")
    )
    attended = jax.nn.dot_product_attention(query, key, value).reshape(x.shape)
    x = _layer_norm(x + linear(attended, at + "attention.output.dense"), at + "attention.output")
    hidden = jax.nn.gelu(linear(x, at + "intermediate.dense"), approximate=False)
    return _layer_norm(x + linear(hidden, at + "output.dense"), at + "output")


@jax.jit
def frozen_blocks(tokens: jax.Array) -> jax.Array:
    """What enters the tuned blocks. It is computed once."""
    table = lambda name: jax.numpy.asarray(_weight(f"embeddings.{name}_embeddings.weight"))
    x = table("word")[tokens] + table("position")[: tokens.shape[1]] + table("token_type")[0]
    x = _layer_norm(x, "embeddings")
    for index in range(_TUNED.start):
        x = _block(x, index, _linear)
    return x


class TunedBlocks(nn.Module):
    """The last blocks, with a low-rank term on each matrix, under a new head."""

    classes: int
    rank: int = 8

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        for index in _TUNED:
            x = _block(x, index, self._adapted)
        self.sow("intermediates", "sentence", x.mean(1))
        return nn.Dense(self.classes)(x.mean(1))

    def _adapted(self, x: jax.Array, name: str) -> jax.Array:
        frozen, low_rank = _linear(x, name), nn.Dense(self.rank, use_bias=False)(x)
        up = nn.Dense(frozen.shape[-1], use_bias=False, kernel_init=nn.initializers.zeros)
        return frozen + up(low_rank)


def tokenize(text: str) -> np.ndarray:
    return pretrained.tokenize(text, _MINILM)


def docstrings() -> tuple[np.ndarray, np.ndarray]:
    """The first tokens of the standard library's docstrings, and a number for each package."""
    by_package, seen = collections.defaultdict(list), set()
    for package, text in _library_docstrings():
        tokens = tuple(tokenize(text)[:_LENGTH])
        if len(tokens) == _LENGTH and tokens not in seen:  # a repeat would leak into the test set
            seen.add(tokens)
            by_package[package].append(tokens)
    kept = [texts[:_MOST] for texts in by_package.values() if len(texts) >= _FEWEST]
    return np.concatenate(kept), np.repeat(np.arange(len(kept)), list(map(len, kept)))


def _library_docstrings() -> Iterator[tuple[str, str]]:
    root = Path(sysconfig.get_path("stdlib"))
    for package in sorted(path for path in root.iterdir() if path.name not in _NOT_THE_LIBRARY):
        for file in [package] if package.suffix == ".py" else sorted(package.glob("*.py")):
            with warnings.catch_warnings(action="ignore"):
                nodes = ast.walk(ast.parse(file.read_bytes()))
            documented = (n for n in nodes if isinstance(n, ast.FunctionDef | ast.ClassDef))
            for text in filter(None, map(ast.get_docstring, documented)):
                yield package.stem, text
