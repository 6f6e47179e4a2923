"""The memory that this process may use."""

import ctypes
import math
import socket
from contextlib import suppress

import psutil

from pbcscf.runtime.control_groups import group_limits
from pbcscf.runtime.ranks import gathered


def available_memory(gigabytes: float | None) -> float:
    """In bytes, for one rank: what the user allows, or else its share of what is free."""
    if gigabytes is not None:
        return gigabytes * 1e9
    held = gathered((socket.gethostname(), size := psutil.Process().memory_info().rss), "memory")
    here = [other for host, other in held if host == socket.gethostname()]
    free = psutil.virtual_memory().available + sum(here)
    return min(gathered(min(min([free, *group_limits()]) / len(here), size + free_address_space()), "memory"))


def free_address_space() -> float:
    """The bytes of address space that are left under a limit such as that of ulimit -v."""
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0] if hasattr(psutil, "RLIMIT_AS") else -1
    return limit - process.memory_info().vms if limit >= 0 else math.inf


def release_freed_memory() -> None:
    """glibc keeps what a thread has freed for that thread, so one phase's work arrays would add to the next's."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
