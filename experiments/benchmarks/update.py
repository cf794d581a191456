"""The cost of one update with donated parameters and state."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from tqdm import tqdm

import optax_adgd as oa
from experiments.benchmarks import first_update
from experiments.benchmarks.timing import compiled
from experiments.results import Curve, Panel, Result, Table

_OPTIMIZERS = {
    "SGD": optax.sgd(1e-3),
    "Adam": optax.adam(1e-3),
    "Prodigy": optax.contrib.prodigy(),
    "adgd": oa.adgd(),
}


@jax.jit
def _gradient(params: Any, curvatures: jax.Array) -> Any:
    """Of an ill-conditioned quadratic, so that every timed step is an ordinary one."""
    return [curvatures * (leaf - 1) for leaf in params]


class _Contender:
    def __init__(self, optimizer: Any, leaves: int, curvatures: jax.Array) -> None:
        def step(params: Any, state: Any, grads: Any) -> Any:
            updates, state = optimizer.update(grads, state, params)
            return optax.apply_updates(params, updates), state

        params = [jnp.zeros_like(curvatures) for _ in range(leaves)]
        # Prodigy's state holds the parameters themselves, which cannot be donated twice.
        self.carry = params, jax.tree.map(jnp.copy, optimizer.init(params))
        self.step, self.compile_time = compiled(step, *self.carry, params, donate_argnums=(0, 1))
        self.curvatures = curvatures
        self.times: list[float] = []

    def run(self) -> None:
        for _ in range(4):
            grads = jax.block_until_ready(_gradient(self.carry[0], self.curvatures))
            begin = time.perf_counter()
            self.carry = jax.block_until_ready(self.step(*self.carry, grads))
            self.times.append(time.perf_counter() - begin)


def run(quick: bool) -> Result:
    sizes = [10**4, 10**5] if quick else [10**5, 10**6, 10**7, 10**8]
    rows, panels = [], []
    for leaves in (2, 5) if quick else (4, 100):
        milliseconds: dict[str, list[float]] = {name: [] for name in _OPTIMIZERS}
        for size in tqdm(sizes, desc=f"{leaves} leaves"):
            curvatures = jnp.geomspace(1e-4, 1, size // leaves)
            contenders = {
                name: _Contender(o, leaves, curvatures) for name, o in _OPTIMIZERS.items()
            }
            for _ in range(
                3 if size == 10**8 else 10
            ):  # interleaved, as the machine's speed drifts
                for contender in contenders.values():
                    contender.run()
            for name, contender in contenders.items():
                milliseconds[name].append(1e3 * float(np.median(contender.times[4:])))
            temporaries = [
                c.step.memory_analysis().temp_size_in_bytes / (4 * size)
                for c in contenders.values()
            ]
            rows.append(
                [
                    f"{size:.0e}",
                    leaves,
                    *(times[-1] for times in milliseconds.values()),
                    milliseconds["adgd"][-1] / milliseconds["Adam"][-1],
                    " / ".join(f"{t:.2f}" for t in temporaries),
                    " / ".join(f"{c.compile_time:.1f}" for c in contenders.values()),
                ]
            )
            del contenders, contender  # before the next size is allocated
        curves = [Curve(name, sizes, times) for name, times in milliseconds.items()]
        panels.append(Panel(f"{leaves} leaves", "parameters", "ms an update", curves, xscale="log"))
    columns = ["parameters", "leaves", *(f"{name} ms" for name in _OPTIMIZERS), "adgd / Adam"]
    columns += ["temporaries, in parameter trees", "compile s"]
    tables = [Table("Median time of an update", columns, rows), *first_update.tables(quick)]
    return Result({"dtype": "float32"}, panels, tables)
