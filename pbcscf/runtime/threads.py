"""One pool of threads on each rank.

The matrices here are mostly too small for a threaded BLAS, whose idle threads also slow PySCF's OpenMP.
So BLAS runs on one thread, and independent batches run side by side: NumPy releases the interpreter lock.
"""

import logging
import os
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from pbcscf.runtime.binding import Binding
from pbcscf.runtime.control_groups import core_quotas
from pbcscf.runtime.ranks import gathered, rank_count

_log = logging.getLogger(__name__)
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_SECONDS_BETWEEN_REPORTS = 10.0  # a long phase shows its progress, and a short one logs nothing
POOL_NAME = "pbcscf"
_thread = threading.local()


def _own_threads() -> tuple[int, set[int]]:
    """OMP_NUM_THREADS if it is set, else the cores that this process may use; and those cores."""
    cores, requested = _binding().cores, os.environ.get("OMP_NUM_THREADS", "")
    return int(requested) if requested.isdecimal() and int(requested) > 0 else min([len(cores), *core_quotas()]), cores


@cache
def thread_count() -> int:
    """The threads of each rank, which are as many on all. Ranks that are not bound to cores share them."""
    threads, cores = _own_threads()
    others = gathered((socket.gethostname(), cores), "counting threads")
    sharing = sum(host == socket.gethostname() and bool(cores & theirs) for host, theirs in others)
    return min(gathered(threads if sharing == 1 else min(threads, max(len(cores) // sharing, 1)), "counting threads"))


@cache
def _libraries() -> Any:
    return ThreadpoolController()


@cache
def _binding() -> Binding:
    return Binding([library.dynlib for library in _libraries().select(user_api="openmp").lib_controllers])


def _unbind_thread() -> None:
    if not getattr(_thread, "is_unbound", False):
        _thread.is_unbound = True
        _binding().release_team()


def _start_worker() -> None:
    _thread.is_worker = True
    _libraries().limit(limits=1, user_api="openmp")  # OpenMP keeps this count for each thread
    _unbind_thread()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), POOL_NAME, initializer=_start_worker)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child inherits no threads


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    limits = {"blas": count} | ({"openmp": thread_count()} if rank_count() > 1 else {})
    with _libraries().limit(limits=limits):
        _unbind_thread()
        yield


def _pooled(function: Callable[[_Item], _Result], work: Sequence[_Item]) -> Iterator[_Result]:
    """Only a few results wait at a time, as each may be large."""
    waiting: deque[Future[_Result]] = deque()
    for item in work:
        waiting.append(_pool().submit(function, item))
        if len(waiting) > 3 * thread_count():
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()


def can_spread() -> bool:
    return thread_count() > 1 and not getattr(_thread, "is_worker", False)


def map_locally(
    function: Callable[[_Item], _Result], items: Iterable[_Item], phase: str = "working"
) -> Iterator[_Result]:
    """function(item) for each item, in order, on the threads of this rank. A long phase logs its progress."""
    work: Sequence[_Item] = list(items)
    serial = len(work) < 2 or not can_spread()
    reported = time.monotonic()
    for done, result in enumerate(map(function, work) if serial else _pooled(function, work), 1):
        if time.monotonic() - reported > _SECONDS_BETWEEN_REPORTS and done < len(work):
            reported = time.monotonic()
            _log.info("  %s: %d %%", phase, 100 * done // len(work))
        yield result
