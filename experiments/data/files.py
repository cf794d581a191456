"""Reading a text file as its owner saved it."""

import bz2
import codecs
import contextlib
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from experiments import memory
from experiments.errors import InputError

_MEMORY_PER_BYTE = 16  # the text, its lines, the parsed arrays and their copies on a device
_BLOCK = 1 << 22
_MARKS = [  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def _open(path: Path) -> Any:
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


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns any failure to read or parse a file into an error that names it."""
    try:
        yield
    except (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or cut off ({error})"
        raise InputError(f"Cannot read {path}: {cause}.") from error
    except (ValueError, RuntimeError) as error:
        raise InputError(f"Cannot read {path}: {error}.") from error


def text_of(path: Path) -> str:
    """Whatever its compression and Unicode encoding, if it fits in memory."""
    limit = memory.available() // _MEMORY_PER_BYTE
    too_large = ValueError(
        f"its text is over the {limit >> 20} MB that fit in memory; use a part of it"
    )
    if path.stat().st_size > limit:
        raise too_large
    content = bytearray()
    with _open(path) as file:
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
    return content.decode(encoding, "replace").replace("\ufeff", "").rstrip("\x1a")
