"""Small training tasks, each of which takes seconds on a CPU."""

from collections.abc import Callable, Iterator
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import numpy as np
from flax import linen as nn

from experiments.data import named
from experiments.data.named import Split
from experiments.networks.models import MLP, Recommender, ResNet, Transformer
from experiments.networks.training import Trainer

_CONTEXT = 32  # characters


class Task(NamedTuple):
    name: str
    model: nn.Module
    data: Split
    epochs: float
    batch_size: int = 128
    init_scale: float = 1.0  # of the weight matrices

    def trainer(self, optimizer: Callable[[Any], Any], **options: Any) -> Trainer:
        options |= {"batch_size": self.batch_size, "init_scale": self.init_scale}
        return Trainer(self.model, self.data, optimizer, **options)

    def varied(self, what: str, factor: float) -> "Task":
        """With the batch, width or initial scale multiplied by ``factor``."""
        changes: dict[str, Callable[[], dict[str, Any]]] = {
            # At about the same number of steps, so that only the noise changes.
            "batch": lambda: {
                "batch_size": int(self.batch_size * factor),
                "epochs": self.epochs * factor,
            },
            "width": lambda: {"model": self.model.clone(width=int(self.model.width * factor))},
            "initial scale": lambda: {"init_scale": factor},
        }
        return self._replace(name=f"{self.name}, {what} × {factor:g}", **changes[what]())

    def for_validation(self) -> "Task":
        """With a part of the training data in place of the test data."""
        return self._replace(
            name=f"{self.name}, validation", data=_split(self.data.name, *self.data.train)
        )


def _split(name: str, inputs: np.ndarray, labels: np.ndarray) -> Split:
    order = np.random.default_rng(0).permutation(len(labels))
    train, test = np.split(order, [len(order) * 4 // 5])
    return Split(name, (inputs[train], labels[train]), (inputs[test], labels[test]))


def tasks(directory: Path | None) -> Iterator[Task]:
    images = named.cifar10(directory, allow_sample=True)
    yield Task(f"MLP, {images.name}", MLP(256, 10), images, 10)
    yield Task(f"ResNet-8, {images.name}", ResNet(8, (1, 1, 1), stem_stride=2), images, 6)

    name, features, labels = named.classification("covtype", directory)
    table = features.toarray().astype(np.float32)
    table = (table - table.mean(0)) / (table.std(0) + 1e-6)
    yield Task(f"MLP, {name}", MLP(128, 2), _split(name, table, labels > 0), 20)

    ratings = named.movielens(directory).tocoo()
    liked = _split("MovieLens", np.stack(ratings.coords, axis=1), ratings.data >= 4)
    yield Task("embeddings, MovieLens", Recommender(*ratings.shape), liked, 5)

    text, characters = _reference_manual()
    yield Task("transformer, Python's manual", Transformer(characters), text, 2, batch_size=24)


def _reference_manual() -> tuple[Split, int]:
    """Windows of the text behind Python's ``help()``, and the size of its alphabet."""
    # Topics share paragraphs, which would leak into the test set.
    paragraphs = (
        " ".join(part.split()) for topic in topics.values() for part in topic.split("\n\n")
    )
    text = "\n".join(dict.fromkeys(paragraphs)).encode("ascii", "ignore")
    alphabet, codes = np.unique(np.frombuffer(text, np.uint8), return_inverse=True)
    windows = codes[: len(codes) // (_CONTEXT + 1) * (_CONTEXT + 1)].reshape(-1, _CONTEXT + 1)
    return _split("Python's manual", windows[:, :-1], windows[:, 1:]), len(alphabet)
