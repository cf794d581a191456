"""Results with a row for each entry of the parameters: printed, or as a pandas table."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from optax_adgd._numerics.trees import Tree
from optax_adgd._solving.culprits import entry_name
from optax_adgd._staging import data

_MOST_ROWS = 40  # of a table that is printed whole
_LARGE, _SHOWN = 10, 5  # the entries of a leaf that a longer table shortens, and those it keeps


class Entries:
    """Those of a tree like the parameters, whose leaves begin with the axes of the ``batch``."""

    def __init__(self, tree: Tree, batch: tuple[int, ...]) -> None:
        self.batch = batch
        self._leaves = [
            (jax.tree_util.keystr(path), np.shape(leaf)[len(batch) :])
            for path, leaf in jax.tree.leaves_with_path(tree)
        ]
        self.names = [
            entry_name(path, i) for path, shape in self._leaves for i in np.ndindex(shape)
        ]

    def matrix(self, tree: Tree, dtype: Any = float) -> np.ndarray:
        """With a row for each problem, and a column for each entry."""
        count = np.prod(self.batch, dtype=int)
        parts = zip(jax.tree.leaves(tree), self._leaves, strict=True)
        return np.hstack(
            [
                np.asarray(x, dtype).reshape(count, np.prod(shape, dtype=int))
                for x, (_, shape) in parts
            ]
        )

    def title(self, subject: str) -> str:
        return subject + f": medians over a batch of shape {self.batch}" * bool(self.batch)

    def share(self, flags: np.ndarray) -> str:
        return f"{flags.sum()} of {flags.size}: " if self.batch else ""

    def notes(self, flaws: Any, texts: Mapping[Any, str]) -> Iterator[str]:
        """The text for each kind of flaw that occurs."""
        for flaw, text in texts.items():
            if (flags := np.ravel(flaws) == flaw).any():
                yield self.share(flags) + text

    def lines(
        self,
        values: np.ndarray,
        spreads: Mapping[str, np.ndarray],
        marks: Mapping[str, np.ndarray],
        wanted: np.ndarray | None = None,
    ) -> Iterator[str]:
        """Of each value, its columns of errors, and the marks that it has. All are a ``matrix``."""
        shown = list(self._shown(np.ones(len(self.names), bool) if wanted is None else wanted))
        width = max([len("name"), *(len(self.names[k]) for k in shown if not isinstance(k, str))])
        yield f"{'name':<{width}}  {'value':>13}" + "".join(f"  {name:>9}" for name in spreads)
        for k in shown:
            if isinstance(k, str):
                yield k
                continue
            value, errors = median(values[:, k]), [median(x[:, k]) for x in spreads.values()]
            numbers = f"{value:>13.{_digits(value, min(map(abs, errors)))}g}"
            numbers += "".join(f"  {error:>9.3g}" for error in errors)
            notes = [self.share(x[:, k]) + mark for mark, x in marks.items() if x[:, k].any()]
            yield f"{self.names[k]:<{width}}  {numbers}  {', '.join(notes)}".rstrip()

    def _shown(self, wanted: np.ndarray) -> Iterator[int | str]:
        """The entries to print, and a line for those that are left out of each leaf."""
        end, is_long = 0, wanted.sum() > _MOST_ROWS
        for path, shape in self._leaves:
            begin, end = end, end + np.prod(shape, dtype=int)
            own = (begin + np.flatnonzero(wanted[begin:end])).tolist()
            is_cut = is_long and len(own) > _LARGE
            yield from own[:_SHOWN] if is_cut else own
            if is_cut:
                yield f"and {len(own) - _SHOWN} more in {entry_name(path, ())}"

    def dataframe(self, columns: Mapping[str, np.ndarray]) -> Any:
        """Each column is a ``matrix``."""
        pd = data.pandas()
        index = pd.Index(self.names, name="name")
        if self.batch:
            levels = (
                [f"axis {k}" for k in range(len(self.batch))] if self.batch[1:] else ["problem"]
            )
            ranges = map(range, self.batch)
            index = pd.MultiIndex.from_product([*ranges, self.names], names=[*levels, "name"])
        return pd.DataFrame({name: matrix.ravel() for name, matrix in columns.items()}, index)


def median(numbers: Any) -> float:
    """Of those that are not NaN."""
    known = np.asarray(numbers, float)[~np.isnan(numbers)]
    return float(np.median(known)) if len(known) else np.nan


def _digits(value: float, error: float) -> int:
    """Enough to end where the third digit of the error does."""
    if not (0 < error < np.inf and 0 < abs(value) < np.inf):
        return 7
    return int(np.clip(np.floor(np.log10(abs(value))) - np.floor(np.log10(error)) + 3, 1, 16))
