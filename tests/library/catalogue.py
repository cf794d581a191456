"""Every exported transformation. A new one joins the contract suite by being listed here."""

import functools

import jax.numpy as jnp
import optax

import optax_adgd as oa
from tests.library.helpers import identity_prox

FACTORIES = {
    "adgd": oa.adgd,
    "adgd_averaged": functools.partial(oa.adgd, average=True),
    "scale_by_adgd": oa.scale_by_adgd,
    "adgd_accel": oa.adgd_accel,
    "adsgd": oa.adsgd,
    "adapt": oa.adapt,
    "adqn": oa.adqn,
    "adqn_dense": functools.partial(oa.adqn, dense=True),
    "adprox": functools.partial(oa.adprox, identity_prox),
    "adprox_accelerated": functools.partial(oa.adprox, identity_prox, accelerate=True),
}


def descending(name, transformation):
    return optax.chain(transformation, optax.scale(-1)) if "scale_by" in name else transformation


def build(name, **options):
    return descending(name, FACTORIES[name](**options))


def start():
    return {"w": jnp.zeros((8, 2), jnp.float32), "b": jnp.ones(3, jnp.float32)}


def solution():
    return {
        "w": jnp.linspace(-1, 2, 16, dtype=jnp.float32).reshape(8, 2),
        "b": jnp.array([0.5, -1.0, 1.5], jnp.float32),
    }


CURVATURE = {"w": 1.0, "b": 3.0}


def loss(params):
    return sum(CURVATURE[k] / 2 * jnp.sum((params[k] - solution()[k]) ** 2) for k in params)
