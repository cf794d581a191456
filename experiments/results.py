"""The results file: everything needed to print the tables and draw the figure again."""

import contextlib
import dataclasses
import importlib.metadata
import json
import math
import os
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import optax_adgd
from experiments.errors import InputError

FORMAT = 1
_PACKAGES = [
    "jax",
    "optax",
    "flax",
    "numpy",
    "scipy",
    "scikit-learn",
    "optimistix",
    "jaxopt",
    "iminuit",
]


@dataclasses.dataclass
class Curve:
    label: str
    x: Any
    y: Any
    low: Any = None
    high: Any = None
    diverged: bool = False


@dataclasses.dataclass
class Panel:
    title: str
    xlabel: str
    ylabel: str
    curves: list[Curve]
    xscale: str = "linear"
    yscale: str = "log"


@dataclasses.dataclass
class Table:
    title: str
    columns: list[str]
    rows: list[list[Any]]

    def markdown(self) -> str:
        def cell(value: Any) -> str:
            if isinstance(value, float):
                return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"
            return "-" if value is None else str(value)

        lines = [self.columns, ["---"] * len(self.columns), *self.rows]
        return f"{self.title}\n\n" + "\n".join(f"| {' | '.join(map(cell, x))} |" for x in lines)


@dataclasses.dataclass
class Result:
    settings: dict[str, Any]
    panels: list[Panel]
    tables: list[Table]
    environment: dict[str, Any] = dataclasses.field(default_factory=lambda: _environment())


def _environment() -> dict[str, Any]:
    versions = {"python": platform.python_version(), "optax_adgd": optax_adgd.__version__}
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    devices = [device.device_kind for device in jax.devices()]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return {"versions": versions, "devices": devices, "cores": cores}


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A scratch path that replaces ``path`` only if the block completes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def _plain(value: Any) -> Any:
    """Strict JSON: arrays become lists, and what is not finite becomes null."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def save(result: Result, path: Path) -> None:
    text = json.dumps({"format": FORMAT, **_plain(dataclasses.asdict(result))}, allow_nan=False)
    with atomic(path) as scratch:
        scratch.write_text(text + "\n")


def load(path: Path) -> Result:
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] != FORMAT:
            raise InputError(
                f"{path} has format {stored['format']}, and this version reads {FORMAT}. "
                "Update the project."
            )
        panels = [
            Panel(**panel | {"curves": [Curve(**curve) for curve in panel["curves"]]})
            for panel in stored["panels"]
        ]
        tables = [Table(**table) for table in stored["tables"]]
        return Result(stored["settings"], panels, tables, stored["environment"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a results file that can be read: {error}") from error
