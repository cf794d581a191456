"""The two labels of a file, as ±1."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

_LONGEST = 100  # characters
_SIGNS = {"+": 1.0, "-": -1.0}


class Line(NamedTuple):
    number: int
    label: str
    entries: str


def signs(lines: list[Line]) -> np.ndarray:
    """+1 for the larger label: by value if they are numbers, and alphabetically if words."""
    firsts = {line.label: line for line in reversed(lines)}
    values = {line.label: _value(line) for line in sorted(firsts.values())}
    counts = Counter(values[line.label] for line in lines)
    first = values[lines[0].label]
    # A number beside one other is the smaller class, whose only row has no features.
    is_class = len(counts) == 2 and all(isinstance(label, float) for label in counts)
    if not lines[0].entries and counts[first] == 1 and not is_class:
        raise _fault(lines[0], "alone, like a title; remove it, or begin it with #")
    if len(set(map(type, counts))) > 1:
        usual = type(counts.most_common(1)[0][0])
        odd = next(label for label, value in values.items() if not isinstance(value, usual))
        raise _fault(firsts[odd], "as its label, but labels must be all numbers or all words")
    classes = sorted(counts)
    if len(classes) != 2:
        raise ValueError(f"it must have two labels, but has {len(classes)}: {classes[:5]}")
    return np.array([1.0 if values[line.label] == classes[1] else -1.0 for line in lines])


def _value(line: Line) -> float | str:
    if len(line.label) > _LONGEST:
        raise _fault(line, f"as its label, which may have at most {_LONGEST} characters")
    if ":" in line.label:
        raise ValueError(f"line {line.number} has no label")
    try:
        value = _SIGNS.get(line.label) or float(line.label)  # so that 1, +1 and 1.0 are one label
    except ValueError:
        if "," not in line.label and any(map(str.isalpha, line.label)):
            return line.label
        raise _fault(
            line, "as its label; write one number, such as -1 or 0.5, or one word"
        ) from None
    if not math.isfinite(value):
        raise ValueError(f"line {line.number} has the label {value}")
    return value


def _fault(line: Line, rest: str) -> ValueError:
    return ValueError(f"line {line.number} has {line.label[:40]!r} {rest}")
