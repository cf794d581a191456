"""The result of ``profile``."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from optax_adgd import _plots
from optax_adgd._inference.estimates import CAUSES, ROUGH, Flaw
from optax_adgd._inference.tables import Entries
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem import models, rows
from optax_adgd._solving.solution import is_readable
from optax_adgd._staging.closures import has_tracers

LOWER_MINIMUM = (
    "The profile found a lower loss than the solution's, so there are no intervals. Solve again "
    "from its `lowest` parameters, and profile that solution."
)
_MOST_PANELS, _IN_A_ROW = 16, 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Profile:
    """What :func:`profile` returns. A pytree, which prints as a table.

    For a batch, every array has a leading axis, and ``intervals[5]`` is that of one problem.

    Attributes:
        lower: the lower end of each interval, in a tree like the parameters. It is ``-inf`` if the
            interval never closes, and NaN if it was not asked for or could not be found.
        upper: likewise.
        lower_on_bound: whether that end is a bound, or the loss is not finite beyond it.
        upper_on_bound: likewise.
        found_lower: whether the search met a lower loss than the solution's. All ends are then NaN.
        level: the confidence level.
    """

    lower: Tree
    upper: Tree
    lower_on_bound: Tree
    upper_on_bound: Tree
    found_lower: jax.Array
    level: float = dataclasses.field(metadata={"static": True})
    _lowest: Tree
    _params: Tree
    _errors: jax.Array
    _flaw: jax.Array
    _quantile: jax.Array  # the standard errors that the level stands for
    # For each side and entry, some points of the profile: the parameter, and the root of the rise.
    _curves: jax.Array
    _entries: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    _remainder: models.Remainder | None = None

    @property
    def lowest(self) -> Tree:
        """The parameters of that lower loss if there was one, and otherwise the solution's."""
        return models.whole(self._lowest, self._remainder)

    def __getitem__(self, index: Any) -> "Profile":
        return rows.selected(self, np.shape(self._flaw), index)

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each parameter, and in a batch for each problem too."""
        entries = self._table()
        numbers = {"value": self._params, "lower": self.lower, "upper": self.upper}
        flags = {"lower_on_bound": self.lower_on_bound, "upper_on_bound": self.upper_on_bound}
        return entries.dataframe(
            {name: entries.matrix(tree, None) for name, tree in (numbers | flags).items()}
        )

    def plot(self, axes: Any = None) -> Any:
        """Draws each profile up to its interval's ends, beside the parabola of the standard error.

        Args:
            axes: a Matplotlib axes for each profiled parameter that is not fixed. By default, those
                of a new figure.

        Returns:
            An array of the axes.
        """
        if np.ndim(self._flaw):
            raise ValueError("This is a batch. Choose one problem, as in `intervals[0].plot()`.")
        entries, errors, curves = self._table(), np.asarray(self._errors), np.asarray(self._curves)
        drawn = [(number, k) for number, k in enumerate(self._entries) if errors[k] != 0]
        if axes is None and not 0 < len(drawn) <= _MOST_PANELS:
            raise ValueError(
                f"There are {len(drawn)} profiles to draw. Choose up to {_MOST_PANELS} by `only`."
            )
        values, *ends = (entries.matrix(x)[0] for x in (self._params, self.lower, self.upper))
        axes = _plots.panels(axes, len(drawn), _IN_A_ROW)
        for panel, (number, k) in zip(axes, drawn, strict=True):
            interval, quantile = [side[k] for side in ends], float(self._quantile)
            _plots.profile(panel, curves[:, number], values[k], errors[k], interval, quantile)
            panel.set(xlabel=entries.names[k])
        axes[0].legend(title=f"{self.level:.2%}".replace(".00", ""))
        return axes

    def _table(self) -> Entries:
        return Entries(self.lower, np.shape(self._flaw))

    def __repr__(self) -> str:
        if has_tracers(self) or not is_readable(self._flaw):
            return f"Profile(lower={self.lower}, upper={self.upper})"
        entries = self._table()
        values, lower, upper = map(entries.matrix, (self._params, self.lower, self.upper))
        has_flaw = np.ravel(self._flaw)[:, None] != Flaw.NONE
        is_fixed = np.reshape(np.asarray(self._errors), values.shape) == 0
        is_void = has_flaw | np.ravel(self.found_lower)[:, None]
        marks = {"fixed": is_fixed}
        for side, ends, on_bound in [
            ("below", lower, self.lower_on_bound),
            ("above", upper, self.upper_on_bound),
        ]:
            marks[f"a bound {side}"] = entries.matrix(on_bound, bool) & ~is_fixed
            marks[f"open {side}"] = np.isinf(ends)
            marks[f"a solve failed {side}"] = np.isnan(ends) & ~is_void
        wanted = np.isin(np.arange(values.shape[1]), self._entries)
        table = entries.lines(
            values, {"minus": lower - values, "plus": upper - values}, marks, wanted
        )
        title = entries.title(f"Profile intervals at {100 * self.level:.6g}%")
        return "\n  ".join([title, *table, *self._notes(entries)])

    def _notes(self, entries: Entries) -> Iterator[str]:
        causes = CAUSES | {Flaw.ROUGH: ROUGH[0].lower() + ROUGH[1:]}
        texts = {flaw: f"No intervals, because {cause}" for flaw, cause in causes.items()}
        yield from entries.notes(self._flaw, texts)
        yield from entries.notes(self.found_lower, {True: LOWER_MINIMUM})
