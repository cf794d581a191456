"""MovieLens 100K and the CIFAR-10 sample, from files that are checked to be whole."""

from pathlib import Path

import numpy as np

from experiments.data import files

MOVIELENS_SHAPE, _MOVIELENS_RATINGS = (943, 1682), 100_000

Images = tuple[np.ndarray, np.ndarray]


def movielens(path: Path) -> np.ndarray:
    """Rows of user, film and rating."""
    with files.reading(path):
        lines = list(filter(str.strip, files.text_of(path).splitlines()))
        try:
            table = np.loadtxt(lines, usecols=(0, 1, 2), ndmin=2) if lines else np.zeros((0, 3))
        except ValueError as error:
            raise ValueError(f"its lines must be `user item rating`: {str(error)[:200]}") from error
        _check_ratings(table)
    return table


def _check_ratings(table: np.ndarray) -> None:
    """Other ratings than MovieLens's will do, but not a part of those."""
    if not len(table) or not np.isfinite(table).all():
        raise ValueError("it has no ratings, or one that is not a finite number")
    for name, column in zip(["user", "film"], table.T, strict=False):
        ids = np.unique(column)
        if ids[0] < 1:
            raise ValueError(f"it has the {name} {ids[0]:g}, but ids must count from 1")
        if (gaps := np.flatnonzero(ids != np.arange(1, len(ids) + 1))).size:
            raise ValueError(
                f"{name} {gaps[0] + 1} has no rating among its {len(table)}; it is cut off, or its "
                "ids are not consecutive"
            )
    pairs, counts = np.unique(table[:, :2].astype(int), axis=0, return_counts=True)
    if (repeated := pairs[counts > 1]).size:
        raise ValueError(f"user {repeated[0, 0]} rates film {repeated[0, 1]} more than once")
    if np.any(pairs.max(0) == MOVIELENS_SHAPE) and len(table) != _MOVIELENS_RATINGS:
        raise ValueError(
            f"it has {len(table)} ratings, and MovieLens has {_MOVIELENS_RATINGS}; is it cut off?"
        )


def cifar10_sample(path: Path) -> tuple[Images, Images]:
    with files.reading(path), path.open("rb") as file, np.lib.npyio.NpzFile(file) as arrays:
        return _images(arrays, "train"), _images(arrays, "test")


def _images(arrays: np.lib.npyio.NpzFile, split: str) -> Images:
    names = f"{split}_images", f"{split}_labels"
    if missing := [name for name in names if name not in arrays]:
        raise ValueError(f"it lacks the array {missing[0]}")
    images, labels = (arrays[name] for name in names)
    if images.dtype != np.uint8 or images.shape[1:] != (32, 32, 3) or not images.size:
        raise ValueError(
            f"{names[0]} must be uint8 of shape (n, 32, 32, 3), not {images.dtype} {images.shape}"
        )
    if labels.shape != images.shape[:1] or not np.isin(labels, np.arange(10)).all():
        raise ValueError(f"{names[1]} must hold a label from 0 to 9 for each image")
    return images, labels
