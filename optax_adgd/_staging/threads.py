"""Work on the host, on every core."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from optax_adgd._staging.progress import Bar

T = TypeVar("T")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_chunks(
    function: Callable[[Any, threading.Event], T], chunks: Sequence[Any], progress: int = 0
) -> T:
    """``function(chunk, stopped)`` of each, joined along the first axis of every leaf.

    After an error or Ctrl-C, that event is set. ``progress`` is the rows to count in a bar, if any.
    """
    stopped, settings = threading.Event(), jax.config.values

    def work(chunk: Any) -> T:
        with (
            jax.enable_x64(settings["jax_enable_x64"]),  # JAX keeps these for each thread
            jax.default_matmul_precision(settings["jax_default_matmul_precision"]),
            jax.default_device(settings["jax_default_device"]),
            jax.transfer_guard("allow"),
            jax.debug_nans(False),  # which a trial point may well give
            jax.debug_infs(False),
            np.errstate(all="ignore"),
        ):
            return function(chunk, stopped)

    if len(chunks) == 1:
        return work(chunks[0])
    pool, parts, bar, done = ThreadPoolExecutor(cores()), [], Bar(), 0
    try:
        for part in pool.map(work, chunks):
            parts.append(part)
            done += len(jax.tree.leaves(part)[0])
            if done < progress:
                bar.report("problem", done, progress, False)
    finally:
        stopped.set()
        pool.shutdown(wait=False, cancel_futures=True)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
