"""Reading a two-class LIBSVM file."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.datasets import load_svmlight_file

from experiments import memory
from experiments.data import files
from experiments.data.labels import Line, signs

_MEMORY_PER_FEATURE = 400  # the optimizers keep a few dozen float64 vectors
_DASH = re.compile("[\u2010-\u2015\u2212\ufe63\uff0d]")  # what editors make of a minus sign
_QUERY = re.compile(r"[ \t]qid:\S*")  # for ranking, and of no use here
_ENTRY = re.compile(r"([0-9]+):(\S+)")


def read(path: Path) -> tuple[Any, np.ndarray]:
    """A CSR matrix, and labels of ±1: +1 for the larger of the file's two."""
    with files.reading(path):
        return _parse(_lines(files.text_of(path)))


def _lines(text: str) -> list[Line]:
    text = _QUERY.sub("", _DASH.sub("-", text))
    lines = (line.partition("#")[0].split(maxsplit=1) for line in re.split(r"\r\n?|\n", text))
    return [Line(n, parts[0], "".join(parts[1:])) for n, parts in enumerate(lines, 1) if parts]


def _parse(lines: list[Line]) -> tuple[Any, np.ndarray]:
    if not lines:
        raise ValueError("it has no data lines")
    body = "".join(f"0 {line.entries}\n" for line in lines).replace("\xa0", " ")
    try:
        features, _ = load_svmlight_file(io.BytesIO(body.encode()))
    except (ValueError, OverflowError) as error:
        raise ValueError(_first_fault(lines) or str(error)) from error
    if not np.isfinite(features.data).all():
        raise ValueError(_first_fault(lines))
    if not np.any(features.data):
        raise ValueError(
            f"it has no non-zero `index:value` entry, and line {lines[0].number} begins with "
            f"{lines[0].label[:40]!r}; is it in LIBSVM format?"
        )
    if features.shape[1] > (limit := memory.available() // _MEMORY_PER_FEATURE):
        raise ValueError(
            f"its largest index, {features.shape[1]}, is over the {limit} that fit in memory; "
            "number the features consecutively"
        )
    return features, signs(lines)


def _first_fault(lines: list[Line]) -> str | None:
    for number, _, entries in lines:
        previous = -1
        for entry in entries.split():
            match = _ENTRY.fullmatch(entry)
            if not match or not _is_finite_number(match[2]):
                return f"line {number} has {entry[:40]!r} where `index:number` belongs"
            if len(match[1]) > 20 or int(match[1]) >= 2**31:
                return f"line {number} has the index {match[1][:40]}, too large for memory"
            if int(match[1]) <= previous:
                return f"line {number} has index {match[1]} after {previous}; indices must increase"
            previous = int(match[1])
    return None


def _is_finite_number(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False
