"""Small training tasks, each of which takes seconds on a CPU."""

from collections.abc import Callable
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import numpy as np

from experiments.data import named
from experiments.data.named import Split
from experiments.networks import encoder, pretrained, variational
from experiments.networks.models import MLP, Recommender, ResNet, Transformer
from experiments.networks.training import Trainer

_CONTEXT = 32  # characters
_LORA_STEPS = 150


class Task(NamedTuple):
    name: str
    model: Any
    data: Split
    epochs: float
    batch_size: int = 128
    init_scale: float = 1.0  # of the weight matrices
    kind: type[Trainer] = Trainer
    plotted: bool = True  # a curve takes more tests, which cost a large model as much as its run

    def trainer(self, optimizer: Callable[[Any], Any], **options: Any) -> Trainer:
        options |= {"batch_size": self.batch_size, "init_scale": self.init_scale}
        return self.kind(self.model, self.data, optimizer, **options)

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


def _cifar_mlp(directory: Path | None) -> Task:
    images = named.cifar10(directory, allow_sample=True)
    return Task(f"MLP, {images.name}", MLP(256, 10), images, 10)


def _cifar_resnet(directory: Path | None) -> Task:
    images = named.cifar10(directory, allow_sample=True)
    return Task(f"ResNet-8, {images.name}", ResNet(8, (1, 1, 1), stem_stride=2), images, 6)


def _covtype(directory: Path | None) -> Task:
    name, features, labels = named.classification("covtype", directory)
    table = features.toarray().astype(np.float32)
    table = (table - table.mean(0)) / (table.std(0) + 1e-6)
    return Task(f"MLP, {name}", MLP(128, 2), _split(name, table, labels > 0), 20)


def _movielens(directory: Path | None) -> Task:
    ratings = named.movielens(directory).tocoo()
    liked = _split("MovieLens", np.stack(ratings.coords, axis=1), ratings.data >= 4)
    return Task("embeddings, MovieLens", Recommender(*ratings.shape), liked, 5)


def _transformer(_: Path | None) -> Task:
    alphabet, codes = np.unique(np.frombuffer(_manual().encode(), np.uint8), return_inverse=True)
    windows = _windows(codes)
    text = _split("Python's manual", windows[:, :-1], windows[:, 1:])
    return Task("transformer, Python's manual", Transformer(len(alphabet)), text, 2, batch_size=24)


def _fine_tuning(directory: Path | None) -> Task:
    images = named.cifar10(directory, allow_sample=True)
    first = lambda part, count: (part[0][:count], part[1][:count])
    few = Split(images.name, first(images.train, 2400), first(images.test, 1000))
    return Task(
        f"fine-tuning ResNet-18, {images.name}", pretrained.ResNet18(), few, 1, 16, plotted=False
    )


def _lora(_: Path | None) -> Task:
    tokens, packages = encoder.docstrings()
    hidden = np.asarray(encoder.frozen_blocks(tokens))
    text, model = _split("docstrings", hidden, packages), encoder.TunedBlocks(packages.max() + 1)
    epochs = (_LORA_STEPS + 0.5) / (len(text.train[1]) // 16)
    return Task("LoRA on MiniLM, Python's docstrings", model, text, epochs, 16, plotted=False)


def _variational(_: Path | None) -> Task:
    data, kind = variational.diabetes(), variational.VariationalTrainer
    return Task("variational fit, diabetes", None, data, 1000, batch_size=110, kind=kind)


TASKS: dict[str, Callable[[Path | None], Task]] = {
    "CIFAR MLP": _cifar_mlp,
    "ResNet-8": _cifar_resnet,
    "covtype": _covtype,
    "batch 16": lambda directory: _covtype(directory).varied("batch", 1 / 8),
    "MovieLens": _movielens,
    "transformer": _transformer,
    "fine-tuning": _fine_tuning,
    "LoRA": _lora,
    "variational": _variational,
}
UNSEEN = ("variational",)  # ``adapt``'s defaults are chosen without these


def _manual() -> str:
    """The text behind Python's ``help()``, in ASCII."""
    # Topics share paragraphs, which would leak into the test set.
    paragraphs = (
        " ".join(part.split()) for topic in topics.values() for part in topic.split("\n\n")
    )
    return "\n".join(dict.fromkeys(paragraphs)).encode("ascii", "ignore").decode()


def _windows(codes: np.ndarray) -> np.ndarray:
    return codes[: len(codes) // (_CONTEXT + 1) * (_CONTEXT + 1)].reshape(-1, _CONTEXT + 1)
