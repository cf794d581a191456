"""Reading a two-class LIBSVM file as its owner saved it."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from sklearn.datasets import load_svmlight_file

from experiments.errors import InputError

_MEMORY_PER_BYTE = 16  # the text, its lines, the parsed arrays and their copies on a device
_MEMORY_PER_FEATURE = 400  # the optimizers keep a few dozen float64 vectors
_BLOCK = 1 << 22
_MARKS = [  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_ENTRY = re.compile(r"([0-9]+):(\S+)")


def open_compressed(path: Path) -> Any:
    """Opens a file for reading bytes. Its content, not its name, tells the compression."""
    with path.open("rb") as file:
        magic = file.read(6)
    if magic.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/", n)]
            if len(names) != 1:
                raise ValueError(f"the archive holds {len(names)} files; extract the one you want")
            return archive.open(names[0])
    for start, module in [(b"BZh", bz2), (b"\x1f\x8b", gzip), (b"\xfd7zXZ", lzma)]:
        if magic.startswith(start):
            return module.open(path, "rb")
    return path.open("rb")


def read(path: Path) -> tuple[Any, np.ndarray]:
    """A CSR matrix, and labels of ±1: +1 for the larger of the file's two."""
    try:
        return _parse(_lines(path))
    except (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or cut off ({error})"
        raise InputError(f"Cannot read {path}: {cause}.") from error
    except (ValueError, RuntimeError) as error:
        raise InputError(f"Cannot read {path}: {error}.") from error


def _lines(path: Path) -> list[tuple[int, list[str]]]:
    """Each data line's number, and its label and entries."""
    limit = psutil.virtual_memory().available // _MEMORY_PER_BYTE
    too_large = ValueError(
        f"its text is over the {limit >> 20} MB that fit in memory; use a part of it"
    )
    if path.stat().st_size > limit:
        raise too_large
    content = bytearray()
    with open_compressed(path) as file:
        first = file.read(_BLOCK)
        encoding = next((name for mark, name in _MARKS if first.startswith(mark)), "utf-8-sig")
        if encoding == "utf-8-sig" and b"\0" in first:
            raise ValueError(
                "it is binary, or UTF-16 with no byte-order mark; save it as UTF-8 text"
            )
        content += first
        while block := file.read(_BLOCK):
            content += block
            if len(content) > limit:
                raise too_large
    # Comments may be in any code page. Elsewhere a replaced byte fails to parse.
    text = content.decode(encoding, "replace").replace("\ufeff", "").rstrip("\x1a")
    lines = (line.partition("#")[0].split(maxsplit=1) for line in re.split(r"\r\n?|\n", text))
    return [(number, parts) for number, parts in enumerate(lines, 1) if parts]


def _parse(lines: list[tuple[int, list[str]]]) -> tuple[Any, np.ndarray]:
    if not lines:
        raise ValueError("it has no data lines")
    body = "".join(f"0 {' '.join(parts[1:])}\n" for _, parts in lines).replace("\xa0", " ")
    try:
        features, _ = load_svmlight_file(io.BytesIO(body.encode()))
    except (ValueError, OverflowError) as error:
        raise ValueError(_first_fault(lines) or str(error)) from error
    if not np.isfinite(features.data).all():
        raise ValueError(_first_fault(lines))
    if not np.any(features.data):
        raise ValueError("it has no non-zero `index:value` entry; is it in LIBSVM format?")
    if features.shape[1] * _MEMORY_PER_FEATURE > psutil.virtual_memory().available:
        raise ValueError(
            f"its largest index, {features.shape[1]}, needs more memory than there is; "
            "number the features consecutively"
        )
    return features, _signs(lines)


def _signs(lines: list[tuple[int, list[str]]]) -> np.ndarray:
    labels = np.array([parts[0] for _, parts in lines])
    if (missing := np.flatnonzero(np.char.find(labels, ":") >= 0)).size:
        raise ValueError(f"line {lines[missing[0]][0]} has no label")
    try:
        labels = labels.astype(float)  # so that 1, +1 and 1.0 are one label
    except ValueError:
        pass
    else:
        if (bad := np.flatnonzero(~np.isfinite(labels))).size:
            raise ValueError(f"line {lines[bad[0]][0]} has the label {labels[bad[0]]}")
    classes = np.unique(labels)
    if len(classes) != 2:
        raise ValueError(f"it must have two labels, but has {len(classes)}: {classes[:5].tolist()}")
    return np.where(labels == classes[1], 1.0, -1.0)


def _first_fault(lines: list[tuple[int, list[str]]]) -> str | None:
    for number, parts in lines:
        previous = -1
        for entry in " ".join(parts[1:]).split():
            if entry.startswith("qid:"):
                continue
            match = _ENTRY.fullmatch(entry)
            if not match or not _is_finite_number(match[2]):
                return f"line {number} has {entry[:40]!r} where `index:number` belongs"
            if int(match[1]) >= 2**31:
                return f"line {number} has the index {match[1]}, too large for memory"
            if int(match[1]) <= previous:
                return f"line {number} has index {match[1]} after {previous}; indices must increase"
            previous = int(match[1])
    return None


def _is_finite_number(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False
