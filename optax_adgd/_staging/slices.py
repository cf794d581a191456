"""A compiled loop in slices of a fraction of a second, since nothing can interrupt a program."""

import contextlib
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from optax_adgd._staging import programs

_SHORT, _GROWTH = 0.05, 4  # seconds; after such a slice, the next has so many times its turns


def on_demand(
    stack: contextlib.ExitStack,
    announce: bool,
    first: Callable[..., Any],
    advance: Callable[..., Any],
    *args: Any,
) -> Callable[..., Any]:
    """A function of an event that stops it, and of ``more`` arguments.

    ``first(*args, *more)`` gives the loop's state. ``advance(*args, state, turns, *more)`` gives
    that after at most so many turns, whether the loop is over, and its result if so.
    """
    begin = programs.on_demand(stack, announce, first, *args)
    go_on = programs.on_demand(stack, False, advance, *args, donates=True)
    turns = 1

    def run(stopped: threading.Event, *more: Any) -> Any:
        nonlocal turns
        state = begin(*more)
        while not stopped.is_set():
            began, taken = time.monotonic(), turns
            state, is_over, result = go_on(state, np.int32(taken), *more)
            if is_over:
                return result
            del result  # which may be as large as the state
            turns = taken * (_GROWTH if time.monotonic() - began < _SHORT else 1)
        raise InterruptedError

    return run
