"""The paper's CIFAR-10 experiment, resumable at any moment."""

import dataclasses
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import optax
import orbax.checkpoint as ocp
from flax import linen as nn
from tqdm import tqdm

import optax_adgd as oa
from experiments.data.named import Split
from experiments.networks.models import DenseNet, ResNet
from experiments.networks.training import Trainer
from experiments.results import Curve, Panel, Result, Table

# Each method's label, its optimizer given the epoch's rate, and the rate that it starts at.
METHODS: dict[str, tuple[str, Callable[[Any], Any], float]] = {
    "sgd": ("SGD", optax.sgd, 0.2),
    "sgdm": ("SGDm", lambda rate: optax.sgd(rate, 0.9), 0.1),
    "adam": ("Adam", lambda _: optax.adam(1e-3), 1e-3),
    "network": ("AdSGD, network setting", lambda _: oa.adsgd(preset="network"), 0.0),
    "theory": ("AdSGD, theoretical setting", lambda _: oa.adsgd(preset="theory"), 0.0),
    "default": ("adsgd()", lambda _: oa.adsgd(), 0.0),
}
_MEASURES = ["test accuracy (%)", "stepsize", "train loss"]


@dataclasses.dataclass(frozen=True)
class Protocol:
    title: str
    model: nn.Module
    epochs: int
    seeds: int
    batch_size: int = 128
    images: int | None = None  # a cap on each split


PROTOCOLS = {
    ("resnet", "full"): Protocol("ResNet-18", ResNet(), 200, 5),
    ("densenet", "full"): Protocol("DenseNet-121", DenseNet(), 200, 3),
    ("resnet", "reduced"): Protocol("narrow ResNet-18", ResNet(8, stem_stride=2), 5, 2),
    ("densenet", "reduced"): Protocol("narrow DenseNet-21", DenseNet(4, (1, 2, 3, 2), 2), 3, 2),
    ("resnet", "smoke"): Protocol("ResNet-18", ResNet(), 2, 1, 8, 16),
    ("densenet", "smoke"): Protocol("DenseNet-121", DenseNet(), 2, 1, 8, 16),
}


def rate_at(method: str, epoch: int, epochs: int) -> float:
    """SGD's rate falls tenfold at epochs 120 and 160 of 200, or at the same fractions."""
    drops = sum(5 * epoch >= fifths * epochs for fifths in (3, 4))
    return METHODS[method][2] * 0.1 ** (drops if method.startswith("sgd") else 0)


def train(trainer: Trainer, method: str, seed: int, epochs: int, directory: Path) -> np.ndarray:
    """A row of ``_MEASURES`` for each epoch, going on from the last complete checkpoint."""
    saved: dict[str, Any] = {"run": trainer.init(seed), "log": np.zeros((epochs, len(_MEASURES)))}
    options = ocp.CheckpointManagerOptions(
        max_to_keep=1, cleanup_tmp_directories=True, enable_async_checkpointing=False
    )
    with ocp.CheckpointManager(directory.absolute(), options=options) as manager:
        done = manager.latest_step() or 0
        if done:
            saved = manager.restore(done, args=ocp.args.StandardRestore(saved))
        run, log, size = saved["run"], np.array(saved["log"]), trainer.steps_per_epoch
        with tqdm(total=epochs * size, initial=done * size, desc=f"{method}, seed {seed}") as bar:
            for epoch in range(done, epochs):
                rate, losses = rate_at(method, epoch, epochs), []
                for count, rows in enumerate(trainer.batches(seed, epoch), epoch * size):
                    run, loss, _ = trainer.step(run, rows, seed, count, rate)
                    losses.append(float(loss))
                    bar.update()
                stepsize = float(getattr(run.optimizer, "stepsize", rate))
                log[epoch] = trainer.accuracy(run), stepsize, np.mean(losses)
                manager.save(epoch + 1, args=ocp.args.StandardSave({"run": run, "log": log}))
    return log


def run(protocol: Protocol, data: Split, methods: list[str], checkpoints: Path) -> Result:
    train_set, test_set = ((x[: protocol.images], y[: protocol.images]) for x, y in data[1:])
    data = Split(data.name, train_set, test_set)
    settings = {
        "model": protocol.title,
        "shape": {k: v for k, v in vars(protocol.model).items() if isinstance(v, int | tuple)},
        "data": data.name,
        "images": [len(train_set[1]), len(test_set[1])],
        "epochs": protocol.epochs,
        "batch_size": protocol.batch_size,
    }
    # Checkpoints of other settings are never mistaken for this run's.
    checkpoints /= hashlib.sha256(repr(settings).encode()).hexdigest()[:12]
    seeds, epochs = range(protocol.seeds), np.arange(1, protocol.epochs + 1)
    panels = [Panel(f"{protocol.title}, {data.name}", "epoch", name, []) for name in _MEASURES]
    panels[0].yscale, rows = "linear", []
    for method in methods:
        label, optimizer, _ = METHODS[method]
        trainer = Trainer(
            protocol.model, data, optimizer, augmented=True, batch_size=protocol.batch_size
        )
        logs = np.array(
            [
                train(trainer, method, s, protocol.epochs, checkpoints / f"{method}-{s}")
                for s in seeds
            ]
        )
        for panel, values in zip(panels, logs.transpose(2, 0, 1), strict=True):
            # With so few seeds, their range says more than a t interval would.
            spread = values.min(0), values.max(0)
            panel.curves.append(
                Curve(label, epochs, values.mean(0), *spread, not np.isfinite(values).all())
            )
        last = logs[:, -1]
        rows.append([label, *last.mean(0), " ".join(f"{x:.1f}" for x in last[:, 0])])
    table = Table(
        f"After {protocol.epochs} epochs", ["method", *_MEASURES, "accuracy by seed"], rows
    )
    return Result(settings | {"seeds": list(seeds), "methods": methods}, panels, [table])
