"""``sweep``: one compiled program over seeds and a grid of hyperparameters."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_adgd._methods.base import check_number
from optax_adgd._numerics.trees import Tree
from optax_adgd._solving import devices as placement
from optax_adgd._staging import advice, data, programs


class Band(NamedTuple):
    """A mean over seeds and its confidence interval. Each is a tree like the run's result."""

    mean: Tree
    low: Tree
    high: Tree


class Sweep(NamedTuple):
    """What ``sweep`` returns. ``runs`` has leading axes ``(seed, *grid)``."""

    runs: Tree

    def band(self, confidence: float = 0.95) -> Band:
        """Student's t interval for the mean over seeds. A NaN run makes its band NaN."""
        from scipy.stats import t  # JAX depends on SciPy, but this import is slow

        check_number("confidence", confidence, lambda c: 0 < c < 1, "strictly between 0 and 1")
        runs = jax.tree.map(lambda leaf: np.asarray(leaf) * np.float64(1), self.runs)
        seeds = len(jax.tree.leaves(runs)[0])
        if seeds < 2:
            raise ValueError("An interval needs at least 2 seeds. For one, read `runs`.")
        quantile = t.ppf((1 + confidence) / 2, seeds - 1) / seeds**0.5

        def shifted(sign: int) -> Tree:
            return jax.tree.map(lambda x: x.mean(0) + sign * quantile * x.std(0, ddof=1), runs)

        return Band(jax.tree.map(lambda x: x.mean(0), runs), shifted(-1), shifted(1))


def sweep(
    run: Callable[..., Tree],
    seeds: int | Sequence[int],
    grid: Mapping[str, Any] | None = None,
    *,
    args: tuple[Any, ...] = (),
    devices: Sequence[Any] | None = None,
) -> Sweep:
    """Calls ``run(jax.random.key(seed), *args, **point)`` for each seed and grid point.

    All runs are vmapped into one compiled program and dealt out over the devices.

    Args:
        run: returns a pytree of arrays, such as learning curves.
        seeds: the seeds, or how many, counting from 0.
        grid: a list of numbers for each keyword of ``run``. Every combination is run, and
            the result has an axis for each keyword, in this order.
        args: arrays that all runs share, such as the data.
        devices: by default, all of this process's.

    Example:
        >>> import jax, optax_adgd as oa
        >>> run = lambda key, scale: scale * jax.random.uniform(key, (50,))
        >>> result = oa.sweep(run, 5, {"scale": [1.0, 2.0, 3.0]})
        >>> result.runs.shape, result.band().mean.shape
        ((5, 3, 50), (3, 50))
    """
    seed_list = np.arange(seeds) if isinstance(seeds, int | np.integer) else np.asarray(seeds)
    names = list(grid or {})
    axes = [seed_list, *(np.asarray(values) for values in (grid or {}).values())]
    for name, values, kinds in zip(
        ["seeds", *names], axes, ["iu", *["biuf"] * len(names)], strict=True
    ):
        if values.ndim != 1 or not values.size or values.dtype.kind not in kinds:
            raise ValueError(f"`{name}` must be a flat, non-empty list of numbers, got {values!r}.")
    shape = tuple(map(len, axes))
    lanes = [jnp.asarray(axis.ravel()) for axis in np.meshgrid(*axes, indexing="ij")]
    chosen = placement.choose(devices, len(lanes[0]))

    notes = advice.notes_on(args=dict(enumerate(args)))
    skeleton, arrays = data.split(jax.tree.map(_as_argument, tuple(args)))

    def run_all(lanes: list[jax.Array], arrays: list[Any]) -> Tree:
        def one(lane: list[jax.Array]) -> Tree:
            point = dict(zip(names, lane[1:], strict=True))
            with advice.on_error(notes):
                return run(jax.random.key(lane[0]), *skeleton.fill(arrays), **point)

        flat = placement.spread(jax.vmap(one), lanes, chosen)
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), flat)

    return Sweep(programs.call(run_all, lanes, placement.place(arrays, chosen)))


def _as_argument(leaf: Any) -> Any:
    """Unlike a solve, a sweep traces Python's ints and bools."""
    return jnp.asarray(leaf) if isinstance(leaf, int) else data.as_data(leaf, "args")
