"""The result of ``uncertainty``, and its printed table."""

import dataclasses
import enum
from collections.abc import Iterator

import jax
import numpy as np

from optax_adgd._numerics.trees import Tree
from optax_adgd._solving.culprits import entry_name
from optax_adgd._solving.solution import is_readable
from optax_adgd._staging.closures import has_tracers

_MOST_ROWS, _MOST_CORRELATIONS = 40, 5
_UNDETERMINED = "An infinite error means that the data do not determine it, in this precision."


class Flaw(enum.IntEnum):
    """Why a solution has no errors at all, or only rough ones."""

    NONE = 0
    FAILED = 1
    PROX = 2
    AWAY = 3
    ROUGH = 4


CAUSES = {
    Flaw.FAILED: "the solve failed. Its `message` says why.",
    Flaw.PROX: (
        "the solve had a `prox` other than a box, which they would ignore. Add a smooth penalty "
        "to the loss, or write a constraint into the parameters, and solve again."
    ),
    Flaw.AWAY: (
        "the parameters are not at a minimum of this loss. Pass the `fun` and `args` of the "
        "solve, and solve with no `rtol` or `atol`."
    ),
}
ROUGH = (
    "The errors are rough, because rounding is not small beside them. None is given as less than "
    "the spacing of its parameter's floats, or than its distance from the minimum. Unless the "
    "data are exact, subtract any large offset from them, or use float64."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Uncertainty:
    """What ``uncertainty`` returns. For a batch, every field has a leading axis."""

    errors: Tree
    covariance: jax.Array
    correlation: jax.Array
    on_bound: Tree
    _params: Tree
    _flaw: jax.Array
    _is_squares: bool = dataclasses.field(metadata={"static": True})

    def __repr__(self) -> str:
        if has_tracers(self) or not is_readable(self._flaw):
            return f"Uncertainty(errors={self.errors})"
        batch = np.shape(self._flaw)
        kind = "a least-squares fit" if self._is_squares else "a negative log-likelihood"
        title = f"Uncertainty of {kind}" + f": medians over a batch of shape {batch}" * bool(batch)
        names = [
            entry_name(jax.tree_util.keystr(path), index)
            for path, leaf in jax.tree.leaves_with_path(self.errors)
            for index in np.ndindex(np.shape(leaf)[len(batch) :])
        ]
        return "\n  ".join([title, *self._table(names), *self._correlations(names), *self._notes()])

    def _rows(self, tree: Tree) -> np.ndarray:
        """A row for each problem."""
        count = np.size(self._flaw)
        return np.hstack([np.asarray(x, float).reshape(count, -1) for x in jax.tree.leaves(tree)])

    def _table(self, names: list[str]) -> Iterator[str]:
        values, errors, held = map(self._rows, (self._params, self.errors, self.on_bound))
        width = max(map(len, ["name", *names[:_MOST_ROWS]]))
        yield f"{'name':<{width}}  {'value':>13}  {'error':>9}"
        for k, name in enumerate(names[:_MOST_ROWS]):
            marks = {
                "on a bound": (held[:, k] > 0) & (errors[:, k] != 0),
                "fixed": (held[:, k] > 0) & (errors[:, k] == 0),
                "not determined": np.isinf(errors[:, k]),
            }
            notes = [self._share(flags) + mark for mark, flags in marks.items() if flags.any()]
            value, error = _median(values[:, k]), _median(errors[:, k])
            numbers = f"{value:>13.{_digits(value, error)}g}  {error:>9.3g}"
            yield f"{name:<{width}}  {numbers}  {', '.join(notes)}".rstrip()
        if len(names) > _MOST_ROWS:
            yield f"and {len(names) - _MOST_ROWS} more"

    def _correlations(self, names: list[str]) -> Iterator[str]:
        left, right = np.triu_indices(len(names), 1)
        stack = np.asarray(self.correlation, float).reshape(-1, len(names), len(names))
        medians = np.ma.median(np.ma.masked_invalid(stack[:, left, right]), 0).filled(0)
        strongest = [k for k in np.argsort(-abs(medians))[:_MOST_CORRELATIONS] if medians[k]]
        if strongest:
            yield "Strongest correlations:"
        for k in strongest:
            yield f"  {medians[k]:+.3f}  {names[left[k]]} and {names[right[k]]}"

    def _notes(self) -> Iterator[str]:
        for flaw, cause in CAUSES.items():
            if (flags := np.ravel(self._flaw) == flaw).any():
                yield f"{self._share(flags)}No errors, because {cause}"
        if (flags := np.ravel(self._flaw) == Flaw.ROUGH).any():
            yield self._share(flags) + ROUGH
        if np.isinf(self._rows(self.errors)).any():
            yield _UNDETERMINED

    def _share(self, flags: np.ndarray) -> str:
        return f"{flags.sum()} of {len(flags)}: " if np.ndim(self._flaw) else ""


def _digits(value: float, error: float) -> int:
    """Enough to end where the third digit of the error does."""
    if not (0 < error < np.inf and 0 < abs(value) < np.inf):
        return 7
    return int(np.clip(np.floor(np.log10(abs(value))) - np.floor(np.log10(error)) + 3, 1, 16))


def _median(numbers: np.ndarray) -> float:
    known = numbers[~np.isnan(numbers)]
    return float(np.median(known)) if len(known) else np.nan
