"""The warnings of a run. Each has a stable code, goes to the log, and is kept for the result.

docs/reference/results.md lists the codes. Each thread collects its own.
"""

import logging
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

_log = logging.getLogger(__name__)


class RunWarning(NamedTuple):
    code: str
    message: str


class _OfThisThread(threading.local):
    collected: list[RunWarning] | None = None
    demoted: Literal["all", "repeated"] | None = None


_thread = _OfThisThread()


def warn(code: str, template: str, *values: Any) -> None:
    warning = RunWarning(code, template % values if values else template)
    if _thread.demoted == "all":
        _log.info("%s", warning.message)
    elif not (_thread.demoted and any(code == earlier.code for earlier in collected())):
        carry([warning])
        _log.warning("%s", warning.message, extra={"code": code})


def carry(warnings: Iterable[RunWarning]) -> None:
    """Adds the warnings of an earlier step, which were shown then, to those of this run."""
    if _thread.collected is not None:
        _thread.collected += [warning for warning in warnings if warning not in _thread.collected]


def collected() -> tuple[RunWarning, ...]:
    return tuple(_thread.collected or ())


@contextmanager
def collecting() -> Iterator[None]:
    """A run within another shares its warnings."""
    outer = _thread.collected
    _thread.collected = [] if outer is None else outer
    try:
        yield
    finally:
        _thread.collected = outer


@contextmanager
def without_warnings(which: Literal["all", "repeated"]) -> Iterator[None]:
    """All become plain lines, for a first pass whose doubts the next will raise again; or known codes are left out."""
    outer, _thread.demoted = _thread.demoted, which
    try:
        yield
    finally:
        _thread.demoted = outer
