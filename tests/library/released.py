"""What a user of a release may have pickled.

``python -m tests.library.released DIRECTORY`` writes these with the installed package. The
files under ``saved_states`` came from their release, and are never written again.
"""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp

import optax_adgd as oa
from tests.library.catalogue import FACTORIES, build, loss, start
from tests.library.helpers import make_step, rosenbrock

# The function, the start and the options of each unfinished solve.
SOLVES = {
    "default": lambda: (loss, start(), {"history": 4}),
    "default_array": lambda: (rosenbrock, jnp.array([-1.2, 1.0]), {}),
    "adqn": lambda: (rosenbrock, jnp.array([-1.2, 1.0]), {"method": oa.adqn()}),
    "adgd": lambda: (loss, start(), {"method": oa.adgd()}),
    "box": lambda: (loss, start(), {"prox": oa.prox.box(0.0, 1.0)}),
    "l1": lambda: (loss, start(), {"prox": oa.prox.l1(0.1)}),
}


def _run(name):
    optimizer = build(name)
    step, run = jax.jit(make_step(optimizer, loss)), (start(), optimizer.init(start()))
    saved = step(*step(*step(*run)))
    pickled = None if name == "adapt" else FACTORIES[name]()  # Optax's Muon cannot be pickled
    return {"optimizer": pickled, "run": saved, "later_params": step(*step(*saved))[0]}


def _solve(name):
    fun, x0, options = SOLVES[name]()
    return oa.minimize(fun, x0, max_steps=2, **options)


if __name__ == "__main__":
    stored = {f"state_{name}": _run(name) for name in FACTORIES}
    stored |= {f"solution_{name}": _solve(name) for name in SOLVES}
    stored["batch"] = oa.minimize_batch(rosenbrock, jnp.zeros((3, 2)), max_steps=2)
    stored["sweep"] = oa.sweep(jax.random.uniform, 3)
    for name, content in stored.items():
        with (Path(sys.argv[1]) / f"{name}.pickle").open("xb") as file:
            pickle.dump(content, file)
