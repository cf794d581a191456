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
    "squares": lambda: (oa.squares(decay), jnp.array([1.0, 0.2, 0.5]), {"history": 4}),
}
MATRIX = [[0.0, 2.0, 0.0], [1.0, 0.0, 3.0]]
BUDGET = {"budget": oa.Constraint(lambda w, budget: w.sum() - budget, 0.0, 0.0)}


def spread(w, budget):
    return w[0] ** 2 + 3 * w[1] ** 2


def decay(p):
    times = jnp.arange(8.0)
    readings = jnp.array([5.1, 2.9, 1.9, 1.1, 0.6, 0.5, 0.2, 0.2])
    return p[0] * jnp.exp(-p[1] * times) + p[2] - readings


def _fit():
    """Its background ends on a bound, which only the solution knows."""
    box = oa.prox.box([0, 0, 0.3], None)
    sol = oa.minimize(oa.squares(decay), jnp.array([4.0, 0.4, 0.5]), prox=box)
    return {"solution": sol, "uncertainty": oa.uncertainty(oa.squares(decay), sol)}


def _intervals():
    """Of a robust fit whose background is fixed."""
    robust = oa.squares(decay, robust="huber", scale=0.2)
    sol = oa.minimize(robust, jnp.array([4.0, 0.4, 0.1]), fixed=[False, False, True])
    return {
        "solution": sol,
        "uncertainty": oa.uncertainty(robust, sol),
        "profile": oa.profile(robust, sol),
    }


def _constrained():
    """The second budget of the batch cannot be met."""
    options = {"constraints": BUDGET, "prox": oa.prox.box(0.0, 1.0)}
    budgets = (jnp.array([1.0, 3.0]),)
    return {
        "unfinished": oa.minimize(spread, jnp.ones(2), (1.0,), max_steps=4, **options),
        "batch": oa.minimize_batch(spread, jnp.ones(2), budgets, in_axes=(None, 0), **options),
    }


def _named_sweep():
    run = lambda key, shift, scale: {"loss": shift + scale * jax.random.uniform(key)}
    return oa.sweep(run, 3, {"shift": {"high": 5, "low": 1}, "scale": [1.0, 2.0]})


def _long_run(**options):
    """Far enough for ``adapt`` to have settled, and to have counts in its state."""
    optimizer = oa.adapt(**options)
    step, run = jax.jit(noisy_step(optimizer)), (jnp.zeros(20), optimizer.init(jnp.zeros(20)))
    for count in range(300):
        run = step(run, count)
    return {"run": run, "later_params": step(step(run, 300), 301)[0]}


def noisy_step(optimizer):
    """The seventh batch is not finite."""

    def step(run, count):
        noise = jnp.sin(jnp.arange(1.0, 21.0) * count)
        updates, state = optimizer.update(
            jnp.where(count == 6, jnp.nan, run[0] - 1 + noise), *run[::-1]
        )
        return run[0] + updates, state

    return step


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
    stored["fit"], stored["sparse"] = _fit(), oa.sparse(jnp.array(MATRIX))
    stored["failure"] = oa.minimize(lambda p: jax.nn.softplus(-p["weight"]), {"weight": 1.0})
    stored["adapt_long_run"], stored["adapt_logging"] = _long_run(), _long_run(log_rate=True)
    stored["intervals"], stored["constrained"] = _intervals(), _constrained()
    stored["named_sweep"] = _named_sweep()
    for name, content in stored.items():
        with (Path(sys.argv[1]) / f"{name}.pickle").open("xb") as file:
            pickle.dump(content, file)
