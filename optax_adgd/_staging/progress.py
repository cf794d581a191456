"""A one-line progress bar on standard error, which a compiled loop can feed too."""

import functools
import sys
import time
from typing import Any

import jax

from optax_adgd._staging import closures

_WIDTH, _LINE = 20, 90  # characters of the bar, and of its whole line
_SECONDS_BETWEEN_DRAWS = 0.1


def say_compiling() -> None:
    print("\r" + "compiling".ljust(_LINE), end="", file=sys.stderr, flush=True)


class Bar:
    def __init__(self) -> None:
        self._drawn_at = 0.0

    def report(
        self, unit: str, count: Any, limit: Any, done: Any, after: Any = (), **numbers: Any
    ) -> None:
        """Draws once the arrays in ``after`` have been computed."""
        draw = functools.partial(self._draw, unit, list(numbers))
        values = count, limit, done, *numbers.values()
        if closures.is_tracing() or closures.has_tracers((values, after)):
            jax.debug.callback(draw, values, [leaf.ravel()[:1] for leaf in jax.tree.leaves(after)])
        else:
            draw(values, jax.block_until_ready(after))

    def _draw(self, unit: str, names: list[str], values: Any, _: Any) -> None:
        count, limit, done, *numbers = map(float, values)
        if not done and time.monotonic() - self._drawn_at < _SECONDS_BETWEEN_DRAWS:
            return
        self._drawn_at = time.monotonic()
        filled = "#" * int(_WIDTH * min(count / max(limit, 1), 1))
        line = f"[{filled:<{_WIDTH}}] {unit} {count:.0f}/{limit:.0f}"
        line += "".join(f"  {name} {x:<13.7g}" for name, x in zip(names, numbers, strict=True))
        print("\r" + line, end="\n" if done else "", file=sys.stderr, flush=True)
