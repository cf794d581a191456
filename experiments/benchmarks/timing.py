"""Measuring compile time and run time apart."""

import multiprocessing
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

Key = TypeVar("Key")

_TURNS = 8


def compiled(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    """The executable, and the seconds that tracing and compiling took."""
    begin = time.perf_counter()
    executable = jax.jit(function, **options).lower(*args).compile()
    return executable, time.perf_counter() - begin


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """``function(*args)`` where nothing has been traced or compiled, in memory or on disk."""
    context = multiprocessing.get_context("spawn")
    without_cache = "jax_enable_compilation_cache", False
    with ProcessPoolExecutor(1, context, _configure, without_cache) as pool:
        return pool.submit(function, *args).result()


def _configure(name: str, setting: Any) -> None:
    jax.config.update(name, setting)


def timed(function: Callable[..., Any], *args: Any, seconds: float = 0.15) -> tuple[Any, float]:
    """The result, and the fastest of as many runs as fit in ``seconds``: at least one."""
    times: list[float] = []
    while sum(times) < seconds and len(times) < 100:
        begin = time.perf_counter()
        result = jax.block_until_ready(function(*args))
        times.append(time.perf_counter() - begin)
    return result, min(times)


def raced(
    runners: Mapping[Key, Callable[..., Any]], *args: Any, seconds: float = 0.15
) -> dict[Key, tuple[Any, float]]:
    """``timed`` for each, in turns, so that a slow spell of the machine hits them alike."""
    results, times = {}, {key: list[float]() for key in runners}
    for _ in range(_TURNS):
        for key, runner in runners.items():
            if sum(times[key]) < _TURNS * seconds:
                results[key], fastest = timed(runner, *args, seconds=seconds / _TURNS)
                times[key].append(fastest)
    return {key: (results[key], min(times[key])) for key in runners}


def geometric_mean(ratios: Iterable[float]) -> float:
    values = list(ratios)
    return float(np.exp(np.mean(np.log(values)))) if values else float("nan")
