"""Time and memory of AdGD on generated data, up to the size of the full covtype."""

import jax
import jax.numpy as jnp
import numpy as np

import optax_adgd as oa
from experiments.benchmarks.timing import compiled, timed
from experiments.problems import logistic_loss
from experiments.results import Curve, Panel, Result, Table

_ROWS, _COLUMNS, _STEPS = 581_012, 54, 20


def run(quick: bool) -> Result:
    def solve(signed: jax.Array) -> jax.Array:
        args, x0 = (signed, 1e-6), jnp.zeros(_COLUMNS)
        return oa.minimize(
            logistic_loss, x0, args, method=oa.adgd(), atol=0.0, max_steps=_STEPS
        ).steps

    sizes, rows = [_ROWS // (part * (100 if quick else 1)) for part in (8, 4, 2, 1)], []
    for size in sizes:
        scales = np.geomspace(1, 1000, _COLUMNS)
        signed = jnp.asarray(
            (np.random.default_rng(0).normal(size=(size, _COLUMNS)) + 0.1) * scales
        )
        executable, _ = compiled(solve, signed)
        steps, seconds = timed(executable, signed, seconds=0.1 if quick else 2)
        memory = executable.memory_analysis()
        total = memory.argument_size_in_bytes + memory.temp_size_in_bytes
        step = seconds / (int(steps) + 1)
        rows.append([size, 1e3 * step, 1e9 * step / size, total / 1e6, total / size])
    columns = ["rows", "ms a step", "ns a row", "MB", "bytes a row"]
    panels = [
        Panel(
            "Generated data, 54 features",
            "rows",
            columns[i],
            [Curve("AdGD", sizes, [r[i] for r in rows])],
            "log",
        )
        for i in (1, 3)
    ]
    return Result(
        {"dtype": "float64", "seed": 0}, panels, [Table("AdGD on generated data", columns, rows)]
    )
