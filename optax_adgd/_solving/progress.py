"""A one-line progress bar on standard error, fed from inside the compiled loop."""

import functools
import sys
import time
from typing import Any

import jax

_WIDTH = 20
_SECONDS_BETWEEN_DRAWS = 0.1


class Bar:
    def __init__(self) -> None:
        self._drawn_at = 0.0

    def report(
        self, unit: str, count: Any, limit: Any, value: Any, residual: Any, done: Any
    ) -> None:
        jax.debug.callback(functools.partial(self._draw, unit), count, limit, value, residual, done)

    def _draw(self, unit: str, *numbers: Any) -> None:
        count, limit, value, residual, done = map(float, numbers)
        if not done and time.monotonic() - self._drawn_at < _SECONDS_BETWEEN_DRAWS:
            return
        self._drawn_at = time.monotonic()
        filled = "#" * int(_WIDTH * min(count / max(limit, 1), 1))
        line = f"[{filled:<{_WIDTH}}] {unit} {count:.0f}/{limit:.0f}"
        line += f"  value {value:<13.7g} residual {residual:<9.3g}"
        print("\r" + line, end="\n" if done else "", file=sys.stderr, flush=True)
