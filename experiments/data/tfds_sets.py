"""CIFAR-10 and MovieLens through TensorFlow Datasets, which caches in ``TFDS_DATA_DIR``."""

import os
from typing import Any

import numpy as np

from experiments.errors import InputError


def _load(name: str, splits: list[str], fields: list[str], local: str) -> list[list[Any]]:
    try:
        import tensorflow as tf
        import tensorflow_datasets as tfds
    except ImportError as error:
        raise InputError(
            f"Fetching {name} needs TensorFlow Datasets: run `pip install '.[tfds]'`. {local}"
        ) from error
    tf.config.set_visible_devices([], "GPU")  # or TensorFlow takes the memory that JAX needs
    try:
        # Read now, since TFDS itself may have read the variable when it was imported.
        builder = tfds.builder(name, data_dir=os.environ.get("TFDS_DATA_DIR"))
        builder.download_and_prepare(
            download_config=tfds.download.DownloadConfig(try_download_gcs=False)
        )
    except Exception as error:  # TFDS has no common base for network and archive errors
        raise InputError(
            f"Cannot fetch {name} ({type(error).__name__}). Check the network and try again, or "
            f"prepare it on another machine and point TFDS_DATA_DIR at a copy. {local}"
        ) from error

    def arrays(split: str) -> list[Any]:
        dataset = builder.as_dataset(split).map(lambda row: [row[field] for field in fields])
        batches = dataset.batch(4096).as_numpy_iterator()
        return [np.concatenate(column) for column in zip(*batches, strict=True)]

    return [arrays(split) for split in splits]


def cifar10() -> list[Any]:
    local = "A reduced run can use cifar10-sample.npz from --data-dir."
    return [
        tuple(split) for split in _load("cifar10", ["train", "test"], ["image", "label"], local)
    ]


def movielens() -> np.ndarray:
    """Rows of user, film and rating."""
    local = "Or put MovieLens 100K's u.data in --data-dir."
    fields = ["user_id", "movie_id", "user_rating"]
    (columns,) = _load("movielens/100k-ratings", ["train"], fields, local)
    return np.stack([column.astype(float) for column in columns], axis=1)
