"""The memory that this process may still take."""

import contextlib
from pathlib import Path

import psutil

_CONTAINER = Path("/sys/fs/cgroup")


def available() -> int:
    """In bytes: the least of what the machine, a container and ``ulimit -v`` leave."""
    limits, process = [psutil.virtual_memory().available], psutil.Process()
    if hasattr(psutil, "RLIMIT_AS"):
        cap = process.rlimit(psutil.RLIMIT_AS)[0]
        if cap != psutil.RLIM_INFINITY:
            limits.append(cap - process.memory_info().vms)
    with contextlib.suppress(OSError, ValueError):  # no container, or one with no limit
        limits.append(int((_CONTAINER / "memory.max").read_text()) - process.memory_info().rss)
    return max(min(limits), 0)
