"""The result of ``sweep``, and its summaries over the seeds."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_adgd import _plots
from optax_adgd._methods.base import check_count, check_number
from optax_adgd._numerics.trees import Tree
from optax_adgd._staging import advice, closures, data


class Band(NamedTuple):
    """A mean over seeds and its confidence interval. Each is a tree like the run's result."""

    mean: Tree
    low: Tree
    high: Tree


class Quantiles(NamedTuple):
    median: Tree
    low: Tree
    high: Tree


class _Runs(NamedTuple):
    runs: Tree


class Sweep(_Runs):
    """What :func:`sweep` returns. Its ``runs`` has the leading axes ``(seed, *grid)``.

    A run has *diverged* if any number that it returned is NaN or infinite. Summaries leave those
    runs out, unless a setting has no other.
    """

    # These are no fields, since released programs and pickles expect a tuple of one. So a result
    # that has been through ``jit`` or a tree map has lost them.
    _grid: dict[str, np.ndarray] | None = None
    _seeds: np.ndarray | None = None

    @property
    def diverged(self) -> np.ndarray:
        """For each seed and setting, whether that run diverged."""
        axes = 1 + len(self._known_grid())
        flags = [~np.isfinite(x).all(tuple(range(axes, x.ndim))) for x in self._leaves()]
        return np.any(flags, axis=0)

    def band(self, confidence: float = 0.95) -> Band:
        """The ``mean`` over seeds, and the ``low`` and ``high`` ends of Student's t interval."""
        self._warn_of_divergence()
        return Band(*self._summary(_mean_within(confidence)))

    def quantiles(self, low: float = 0.25, high: float = 0.75) -> Quantiles:
        """The ``median`` over seeds, and these two quantiles as ``low`` and ``high``."""
        self._warn_of_divergence()
        return Quantiles(*self._summary(_median_within(low, high)))

    def best(
        self, metric: str | Callable[[Tree], Any] | None = None, *, maximize: bool = False
    ) -> dict[str, Any]:
        """The setting with the lowest mean of a metric, among those with the fewest divergences.

        Args:
            metric: a key of the run's result, or a function of that result. It is not needed if a
                run returns one array. A curve counts by its last entry.
            maximize: whether higher is better, as for an accuracy.

        Returns:
            The value of each keyword of the grid, or for a named choice its name.
        """
        grid, diverged = self._known_grid(), self.diverged
        runs, scores = jax.tree.map(np.asarray, self.runs), np.empty(diverged.shape)
        for index in np.ndindex(scores.shape):
            scores[index] = _score(jax.tree.map(lambda x, at=index: x[at], runs), metric)
        is_lost = diverged | ~np.isfinite(scores)
        if is_lost.all():
            raise ValueError("Every run diverged, or its metric is not finite, so none is best.")
        totals = np.where(is_lost, 0, -scores if maximize else scores).sum(0)
        first = np.lexsort((totals.ravel(), is_lost.sum(0).ravel()))[0]
        places = np.unravel_index(first, totals.shape)
        return {key: grid[key][place].item() for key, place in zip(grid, places, strict=True)}

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each run, or for each step of its curves.

        Its columns are the seed, the grid's keywords, the step, what a run returns, and whether it
        diverged.
        """
        pd = data.pandas()
        diverged, named = (
            self.diverged,
            list(zip(self._names("result"), self._leaves(), strict=True)),
        )
        for name, leaf in named:
            if leaf.ndim > diverged.ndim + 1:
                raise ValueError(f"`{name}` is neither a number nor a curve. Read it from `runs`.")
        seeds = np.arange(len(diverged)) if self._seeds is None else self._seeds
        levels = [("seed", seeds), *self._known_grid().items()]
        lengths = [leaf.shape[-1] for _, leaf in named if leaf.ndim > diverged.ndim]
        levels += [("step", np.arange(max(lengths)))] if lengths else []
        steps = max(lengths, default=1)

        def column(leaf: np.ndarray) -> np.ndarray:
            if leaf.ndim == diverged.ndim:
                return np.repeat(leaf, steps)
            missing = np.full((*diverged.shape, steps - leaf.shape[-1]), np.nan)
            return (np.concatenate([leaf, missing], -1) if missing.size else leaf).ravel()

        keys, values = zip(*levels, strict=True)
        index = pd.MultiIndex.from_product(values, names=keys)
        columns = {name: column(leaf) for name, leaf in [*named, ("diverged", diverged)]}
        return pd.DataFrame(columns, index).reset_index(allow_duplicates=True)

    def plot(
        self,
        axes: Any = None,
        *,
        label: str | None = None,
        confidence: float = 0.95,
        quantiles: tuple[float, float] | None = None,
        log: bool = False,
        smooth: int = 1,
    ) -> Any:
        """Draws each setting's mean and band, and counts its diverged seeds in the legend.

        A curve is drawn against its index, and a number against the grid's last keyword.

        Args:
            axes: a Matplotlib axes for each array of a run. By default, those of a new figure.
            label: names this sweep in the legend.
            confidence: that of the band.
            quantiles: two of them, to draw with the median in place of the mean and its band.
            log: whether the vertical axis is logarithmic. A band then ends at the lowest run.
            smooth: the last steps over which each run's curves are averaged.

        Returns:
            The axes, or an array of them if there are several.
        """
        summarize = _mean_within(confidence) if quantiles is None else _median_within(*quantiles)
        smooth, names = check_count("smooth", smooth, 1), self._names("")
        grids = [self._grid_of(*pair) for pair in zip(self._leaves(), names, strict=True)]
        counts = None if self._grid is None else (self.diverged.sum(0), len(self.diverged))
        axes = _plots.panels(axes, len(names), beside=_plots.LEGEND_WIDTH)
        for panel, name, kept, grid in zip(axes, names, self._kept(), grids, strict=True):
            kept = _smoothed(kept, smooth) if kept.ndim > 1 + len(grid) else kept
            centre, low, high = summarize(kept)
            if log:
                lowest = np.fmin.reduce(np.where(kept > 0, kept, np.nan))
                low = np.where(centre > 0, np.minimum(np.maximum(low, lowest), centre), np.nan)
            _plots.bands(panel, np.stack([centre, low, high]), grid, label, counts)
            panel.set_ylabel(name or ("mean" if quantiles is None else "median"))
            if log:
                panel.set_yscale("log")
        return axes if len(axes) > 1 else axes[0]

    def __repr__(self) -> str:
        is_at_hand = self._grid is not None and not closures.has_tracers(self.runs)
        return "\n".join([super().__repr__(), *(self._divergences() if is_at_hand else [])])

    def _known_grid(self) -> dict[str, np.ndarray]:
        if self._grid is None:
            raise ValueError(
                "This result no longer knows its grid, which `jit`, a tree map and the pickles of "
                "versions 0.1 and 0.2 drop. Use the result of `sweep` itself, or read `runs`."
            )
        return self._grid

    def _leaves(self) -> list[np.ndarray]:
        is_key = lambda leaf: jax.dtypes.issubdtype(
            jax.numpy.result_type(leaf), jax.dtypes.prng_key
        )
        leaves = jax.tree.leaves(self.runs)
        return [np.asarray(jax.random.key_data(x) if is_key(x) else x) for x in leaves]

    def _names(self, of_a_whole_result: str) -> list[str]:
        paths = [path for path, _ in jax.tree.leaves_with_path(self.runs)]
        names = (jax.tree_util.keystr(path, simple=True, separator=".") for path in paths)
        return [name or of_a_whole_result for name in names]

    def _kept(self) -> Iterator[np.ndarray]:
        """The leaves in double precision, with NaN for what is left out: runs, or else entries."""
        diverged = np.zeros(1, bool) if self._grid is None else self.diverged
        by_run = diverged & ~diverged.all(0)
        for leaf in self._leaves():
            is_out = np.expand_dims(by_run, tuple(range(by_run.ndim, leaf.ndim)))
            yield np.where(is_out | ~np.isfinite(leaf), np.nan, leaf * np.float64(1))

    def _summary(self, summarize: Callable[[np.ndarray], Any]) -> list[Tree]:
        found = list(map(summarize, self._kept()))
        treedef: Any = jax.tree.structure(self.runs)
        return [treedef.unflatten(part) for part in zip(*found, strict=True)]

    def _divergences(self) -> list[str]:
        """A line for each setting that has any."""
        grid, diverged = self._known_grid(), self.diverged
        counts = diverged.sum(0)
        return [
            f"{counts[index]} of {len(diverged)} seeds diverged"
            + " at " * bool(grid)
            + _plots.setting(grid, index)
            for index in np.ndindex(counts.shape)
            if counts[index]
        ]

    def _warn_of_divergence(self) -> None:
        if not all(np.isfinite(leaf).all() for leaf in self._leaves()):
            lines = ["some runs diverged"] if self._grid is None else self._divergences()
            advice.warn(f"This is a summary of the runs that are finite: {'; '.join(lines)}.")

    def _grid_of(self, leaf: np.ndarray, name: str) -> dict[str, np.ndarray]:
        by_index = {f"index {k}": np.arange(size) for k, size in enumerate(leaf.shape[1:-1])}
        grid = by_index if self._grid is None else self._grid
        if leaf.ndim == 1 or leaf.ndim - 1 > len(grid) + 1 or np.iscomplexobj(leaf):
            raise ValueError(
                f"Cannot plot `{name or 'runs'}`. Each run must return real curves of one axis, or "
                "real numbers if there is a grid. Read anything else from `band()`."
            )
        return grid


def _mean_within(confidence: float) -> Callable[[np.ndarray], Any]:
    from scipy.stats import t  # JAX depends on SciPy, but this import is slow

    check_number("confidence", confidence, lambda c: 0 < c < 1, "strictly between 0 and 1")

    def summarize(runs: np.ndarray) -> tuple[np.ndarray, ...]:
        if len(runs) < 2:
            raise ValueError("An interval needs at least 2 seeds. For one, read `runs`.")
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of too few runs
            count, mean = (~np.isnan(runs)).sum(0), np.nanmean(runs, 0)
            counts, places = np.unique(count, return_inverse=True)
            quantile = (t.ppf((1 + confidence) / 2, counts - 1) / counts**0.5)[places]
            half = quantile.reshape(np.shape(count)) * np.nanstd(runs, 0, ddof=1)
        return mean, mean - half, mean + half

    return summarize


def _median_within(low: float, high: float) -> Callable[[np.ndarray], Any]:
    check_number("low", low, lambda share: 0 <= share <= 0.5, "from 0 to 0.5")
    check_number("high", high, lambda share: 0.5 <= share <= 1, "from 0.5 to 1")

    def summarize(runs: np.ndarray) -> np.ndarray:
        quantile = np.nanquantile if np.isnan(runs).any() else np.quantile  # which is much faster
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return quantile(runs, [0.5, low, high], 0)

    return summarize


def _smoothed(curves: np.ndarray, steps: int) -> np.ndarray:
    padded = np.pad(curves, [(0, 0)] * (curves.ndim - 1) + [(steps - 1, 0)])
    sums = np.lib.stride_tricks.sliding_window_view(padded, steps, -1).sum(-1)
    return sums / np.minimum(np.arange(curves.shape[-1]) + 1, steps)


def _score(run: Tree, metric: Any) -> float:
    if isinstance(metric, str):
        run = run._asdict() if hasattr(run, "_asdict") else run
        if not (isinstance(run, dict) and metric in run):
            keys = f"Its keys are {list(run)}." if isinstance(run, dict) else "It has no keys."
            raise ValueError(f"A run's result has no {metric!r}. {keys}")
    found = run if metric is None else run[metric] if isinstance(metric, str) else metric(run)
    leaves = jax.tree.leaves(found)
    if len(leaves) != 1 or np.ndim(leaves[0]) > 1:
        raise ValueError(
            "The metric must be one number or one curve. Pass a key of the run's result, or a "
            "function of that result."
        )
    return float(np.ravel(leaves[0])[-1])
