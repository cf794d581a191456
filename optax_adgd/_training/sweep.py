"""``sweep``: one compiled program over seeds and a grid of hyperparameters."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_adgd import _plots
from optax_adgd._methods.base import check_count, check_number
from optax_adgd._numerics.trees import Tree
from optax_adgd._staging import advice, chunks, closures, data, programs
from optax_adgd._staging import devices as placement


class Band(NamedTuple):
    """A mean over seeds and its confidence interval. Each is a tree like the run's result."""

    mean: Tree
    low: Tree
    high: Tree


class _Runs(NamedTuple):
    runs: Tree


class Sweep(_Runs):
    """What ``sweep`` returns. ``runs`` has leading axes ``(seed, *grid)``."""

    # For the legend. It is no field, since released programs and pickles expect a tuple of one.
    _grid: dict[str, np.ndarray] | None = None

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

    def plot(self, axes: Any = None, *, label: str | None = None, confidence: float = 0.95) -> Any:
        """Draws each setting's mean and band. ``sweep`` describes the arguments."""
        stacked = jax.tree.map(lambda *parts: np.stack(parts), *self.band(confidence))
        leaves = jax.tree.leaves_with_path(stacked)
        grids = [self._grid_of(band, jax.tree_util.keystr(path)) for path, band in leaves]
        axes = _plots.panels(axes, len(leaves))
        for panel, (path, band), grid in zip(axes, leaves, grids, strict=True):
            _plots.bands(panel, band, grid, label)
            panel.set_ylabel(jax.tree_util.keystr(path, simple=True, separator=".") or "mean")
        return axes if len(axes) > 1 else axes[0]

    def _grid_of(self, band: np.ndarray, name: str) -> dict[str, np.ndarray]:
        """A result that has been through ``jit`` or a tree map knows only the axes' lengths."""
        by_index = {f"index {k}": np.arange(size) for k, size in enumerate(band.shape[1:-1])}
        grid = by_index if self._grid is None else self._grid
        if band.ndim == 1 or band.ndim - 1 > len(grid) + 1 or np.iscomplexobj(band):
            raise ValueError(
                f"Cannot plot `runs{name}`. Each run must return real curves of one axis, or real "
                "numbers if there is a grid. Read anything else from `band()`."
            )
        return grid


def sweep(
    run: Callable[..., Tree],
    seeds: int | Sequence[int],
    grid: Mapping[str, Any] | None = None,
    *,
    args: tuple[Any, ...] = (),
    devices: Sequence[Any] | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
) -> Sweep:
    """Calls ``run(jax.random.key(seed), *args, **point)`` for each seed and grid point.

    The runs are dealt out over the devices, and vmapped in chunks, in one compiled program.

    Args:
        run: returns a pytree of arrays, such as learning curves.
        seeds: the seeds, or how many, counting from 0.
        grid: a list of numbers for each keyword of ``run``. Every combination is run, and
            the result has an axis for each keyword, in this order.
        args: arrays that all runs share, such as the data.
        devices: by default, all of this process's.
        chunk_size: the most runs that a device makes at once. It changes only their rounding. By
            default, as many as fit in half an accelerator's memory, or in 1 GB on a CPU.
        progress: whether to draw a bar on standard error, which moves after each chunk.

    Returns:
        A result whose ``runs`` has leading axes ``(seed, *grid)``. Its ``band(confidence=0.95)``
        gives the ``mean`` over seeds, and the ``low`` and ``high`` ends of Student's t interval.
        Its ``plot(axes=None, *, label=None, confidence=0.95)`` draws those with Matplotlib, and
        returns the axes: one for each array of a run. It draws a curve against its index, and a
        number against the grid's last keyword. ``label`` names this sweep in the legend.

    Example:
        >>> import jax, optax_adgd as oa
        >>> run = lambda key, scale: scale * jax.random.uniform(key, (50,))
        >>> result = oa.sweep(run, 5, {"scale": [1.0, 2.0, 3.0]})
        >>> result.runs.shape, result.band().mean.shape
        ((5, 3, 50), (3, 50))
    """
    chunk_size = None if chunk_size is None else check_count("chunk_size", chunk_size, 1)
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

        traced, captured = closures.hoist(one, [axis[0] for axis in lanes])
        most = chunk_size or chunks.size_that_fits(traced.jaxpr, chosen)
        on_device = lambda share: chunks.map_rows(partial(traced, captured), share, most, progress)
        flat = placement.spread(on_device, lanes, chosen)
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), flat)

    result = Sweep(programs.call(run_all, lanes, placement.place(arrays, chosen)))
    result._grid = dict(zip(names, axes[1:], strict=True))
    return result


def _as_argument(leaf: Any) -> Any:
    """Unlike a solve, a sweep traces Python's ints and bools."""
    return jnp.asarray(leaf) if isinstance(leaf, int) else data.as_data(leaf, "args")
