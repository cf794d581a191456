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
        self, unit: str, count: Any, limit: Any, done: Any, after: Any = (), **numbers: Any
    ) -> None:
        """Draws once the arrays in ``after`` have been computed."""
        corners = [leaf.ravel()[:1] for leaf in jax.tree.leaves(after)]
        draw = functools.partial(self._draw, unit, list(numbers))
        jax.debug.callback(draw, (count, limit, done, *numbers.values()), corners)

    def _draw(self, unit: str, names: list[str], values: Any, _: Any) -> None:
        count, limit, done, *numbers = map(float, values)
        if not done and time.monotonic() - self._drawn_at < _SECONDS_BETWEEN_DRAWS:
            return
        self._drawn_at = time.monotonic()
        filled = "#" * int(_WIDTH * min(count / max(limit, 1), 1))
        line = f"[{filled:<{_WIDTH}}] {unit} {count:.0f}/{limit:.0f}"
        line += "".join(f"  {name} {x:<13.7g}" for name, x in zip(names, numbers, strict=True))
        print("\r" + line, end="\n" if done else "", file=sys.stderr, flush=True)
