"""The named data sets: from a data directory if it has them, otherwise downloaded once."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pooch
import scipy.sparse

from experiments.data import libsvm, local_sets, tfds_sets
from experiments.errors import InputError

LIBSVM_URL = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary/"
# No checksums are published, so a file is checked by its shape.
LIBSVM_SETS = {
    "mushrooms": ("mushrooms", (8124, 112)),
    "w8a": ("w8a", (49749, 300)),
    "a9a": ("a9a", (32561, 123)),
    "covtype": ("covtype.libsvm.binary.bz2", (581012, 54)),
}


class Labelled(NamedTuple):
    name: str  # says so if this is a sample
    features: Any
    labels: np.ndarray


class Split(NamedTuple):
    name: str
    train: tuple[np.ndarray, np.ndarray]
    test: tuple[np.ndarray, np.ndarray]


def _find(directory: Path | None, *names: str) -> Path | None:
    if directory is None:
        return None
    if not directory.is_dir():
        raise InputError(f"The data directory {directory} does not exist. Check --data-dir.")
    paths = (directory / (name + end) for name in names for end in ("", ".bz2", ".gz", ".xz"))
    return next((path for path in paths if path.is_file()), None)


def classification(name: str, directory: Path | None) -> Labelled:
    """A named LIBSVM set, or else the file at the path ``name``."""
    if name not in LIBSVM_SETS:
        return Labelled(Path(name).name, *libsvm.read(Path(name)))
    filename, shape = LIBSVM_SETS[name]

    def checked(path: Path) -> Labelled:
        features, labels = libsvm.read(path)
        if features.shape != shape:
            raise InputError(f"{path} has shape {features.shape}, but {name} has {shape}.")
        return Labelled(name, features, labels)

    if path := _find(directory, name, filename):
        return checked(path)
    if path := _find(directory, f"{name}-sample"):
        return Labelled(f"{name} sample", *libsvm.read(path))

    url, cache = LIBSVM_URL + filename, Path(pooch.os_cache("optax_adgd"))
    pooch.get_logger().setLevel("WARNING")
    advice = f"Try again, or save {url} in a directory and pass it as --data-dir."
    try:
        downloader = pooch.HTTPDownloader(progressbar=True, timeout=30)
        return checked(Path(pooch.retrieve(url, None, filename, cache, downloader=downloader)))
    except OSError as error:
        raise InputError(f"Cannot download {name} ({type(error).__name__}). {advice}") from error
    except InputError as error:
        (cache / filename).unlink(missing_ok=True)
        raise InputError(f"The download of {name} was incomplete: {error} {advice}") from error


def movielens(directory: Path | None) -> Any:
    """MovieLens 100K as a sparse matrix of ratings, users by films."""
    if path := _find(directory, "movielens-100k.data", "u.data"):
        ratings = local_sets.movielens(path)
    else:
        ratings = tfds_sets.movielens()
    users, films = ratings[:, :2].astype(np.int32).T - 1
    return scipy.sparse.csr_array((ratings[:, 2], (users, films)))


def cifar10(directory: Path | None, allow_sample: bool) -> Split:
    """CIFAR-10 as uint8 images. The full protocol must not settle for the sample."""
    if allow_sample and (path := _find(directory, "cifar10-sample.npz")):
        return Split("CIFAR-10 sample", *local_sets.cifar10_sample(path))
    return Split("CIFAR-10", *tfds_sets.cifar10())
