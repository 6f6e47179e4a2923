"""One pool of threads for all the work.

The matrices here are mostly too small for a threaded BLAS, whose idle threads also slow PySCF's OpenMP.
So BLAS runs on one thread, and independent batches run side by side: NumPy releases the interpreter lock.
"""

import logging
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_log = logging.getLogger(__name__)
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_SECONDS_BETWEEN_REPORTS = 10.0
_thread = threading.local()


@cache
def thread_count() -> int:
    """OMP_NUM_THREADS if it is set, else the cores that this process may use."""
    requested = os.environ.get("OMP_NUM_THREADS", "")
    if requested.isdecimal() and int(requested) > 0:
        return int(requested)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _libraries() -> Any:
    return ThreadpoolController()


def _start_worker() -> None:
    _thread.is_worker = True
    _libraries().limit(limits=1, user_api="openmp")  # OpenMP keeps this count for each thread


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), initializer=_start_worker)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child inherits no threads


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    with _libraries().limit(limits=count, user_api="blas"):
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


def parallel_map(
    function: Callable[[_Item], _Result], items: Iterable[_Item], phase: str = "working"
) -> Iterator[_Result]:
    """function(item) for each item, in order. A long phase logs its progress."""
    work: Sequence[_Item] = list(items)
    serial = len(work) < 2 or thread_count() == 1 or getattr(_thread, "is_worker", False)
    reported = time.monotonic()
    for done, result in enumerate(map(function, work) if serial else _pooled(function, work), 1):
        if time.monotonic() - reported > _SECONDS_BETWEEN_REPORTS and done < len(work):
            reported = time.monotonic()
            _log.info("  %s: %d %%", phase, 100 * done // len(work))
        yield result


def parallel_sum(function: Callable[[_Item], Any], items: Iterable[_Item], phase: str = "working") -> Any:
    """Σ function(item), added in the order of the items so that every run gives the same bits."""
    return sum(parallel_map(function, items, phase))


def batches(count: int, largest: int) -> list[slice]:
    """range(count) in near-equal slices of at most `largest`, and enough of them for every thread."""
    threads = thread_count()
    number = min(count, threads * -(-count // (threads * max(largest, 1))))
    return [slice(count * i // number, count * (i + 1) // number) for i in range(number)]
