"""Two pretrained models from the Hugging Face Hub, whole or cut to what a CPU can fine-tune."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from tokenizers import CompiledTokenizer, Tokenizer

_RESNET, _GPT = "timm/resnet18.a1_in1k", "distilbert/distilgpt2"
_BLOCKS, _HEADS = 6, 12  # of DistilGPT2


@functools.cache
def weights(repository: str) -> dict[str, np.ndarray]:
    return load_file(hf_hub_download(repository, "model.safetensors"))


def _given(array: np.ndarray) -> Callable[..., jax.Array]:
    return lambda *_: jnp.asarray(array)


class ResNet18(nn.Module):
    """The first ``stages`` of an ImageNet ResNet-18, all trained, under a new head."""

    stages: int = 2

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        x = nn.relu(self._layer(x, "conv1", "bn1", 2, train))
        x = nn.max_pool(x, (3, 3), (2, 2), ((1, 1), (1, 1)))
        for stage in range(1, self.stages + 1):
            for block in range(2):
                at, stride = f"layer{stage}.{block}.", 2 if stage > 1 and not block else 1
                y = nn.relu(self._layer(x, at + "conv1", at + "bn1", stride, train))
                y = self._layer(y, at + "conv2", at + "bn2", 1, train)
                if stride == 2:
                    x = self._layer(x, at + "downsample.0", at + "downsample.1", 2, train)
                x = nn.relu(x + y)
        return nn.Dense(10, kernel_init=nn.initializers.normal(0.01), name="head")(x.mean((1, 2)))

    def _layer(self, x: jax.Array, conv: str, norm: str, stride: int, train: bool) -> jax.Array:
        """A convolution and its BatchNorm, whose statistics are learnt anew."""
        stored = weights(_RESNET)
        kernel = stored[f"{conv}.weight"].transpose(2, 3, 1, 0)
        size, channels = len(kernel), kernel.shape[-1]
        x = nn.Conv(
            channels, (size, size), stride, size // 2, use_bias=False, kernel_init=_given(kernel)
        )(x)
        scale, bias = (_given(stored[f"{norm}.{name}"]) for name in ("weight", "bias"))
        return nn.BatchNorm(not train, momentum=0.9, scale_init=scale, bias_init=bias)(x)


def _gpt(name: str) -> np.ndarray:
    return weights(_GPT)[f"transformer.{name}"]


Weight = Callable[[str], Any]  # gives an array of DistilGPT2 by its name


def _layer_norm(x: jax.Array, name: str, weight: Weight) -> jax.Array:
    return jax.nn.standardize(x, epsilon=1e-5) * weight(f"{name}.weight") + weight(f"{name}.bias")


def _block(x: jax.Array, index: int, weight: Weight) -> jax.Array:
    at = f"h.{index}."
    linear = lambda x, name: x @ weight(f"{at}{name}.weight") + weight(f"{at}{name}.bias")
    projected = linear(_layer_norm(x, at + "ln_1", weight), "attn.c_attn")
    query, key, value = jnp.split(projected.reshape(*x.shape[:2], 3 * _HEADS, -1), 3, axis=2)
    attended = jax.nn.dot_product_attention(query, key, value, is_causal=True)
    x += linear(attended.reshape(x.shape), "attn.c_proj")
    hidden = jax.nn.gelu(linear(_layer_norm(x, at + "ln_2", weight), "mlp.c_fc"))
    return x + linear(hidden, "mlp.c_proj")


class DistilGPT2(nn.Module):
    """The whole model, with every weight trained."""

    @nn.compact
    def __call__(self, tokens: jax.Array, train: bool) -> jax.Array:
        weight = lambda name: self.param(name, _given(_gpt(name)))
        # `adapt` knows an embedding by its name.
        words = self.param("word_embedding", _given(_gpt("wte.weight")))
        places = self.param("position_embedding", _given(_gpt("wpe.weight")))
        x = words[tokens] + places[: tokens.shape[1]]
        for index in range(_BLOCKS):
            x = _block(x, index, weight)
        return _layer_norm(x, "ln_f", weight) @ words.T


@functools.cache
def _tokenizer(repository: str) -> CompiledTokenizer:
    tokenizer = Tokenizer.from_file(hf_hub_download(repository, "tokenizer.json"))
    tokenizer.padding = None
    return tokenizer.compile()


def tokenize(text: str, repository: str = _GPT) -> np.ndarray:
    return np.array(_tokenizer(repository).encode(text).ids)
