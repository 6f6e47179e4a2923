"""The log as plain lines, on standard output or in a file."""

import logging
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, ClassVar

from pbcscf.runtime.files import check_writable
from pbcscf.runtime.ranks import is_writer
from pbcscf.runtime.threads import POOL_NAME

_PACKAGE, _CHANGING = logging.getLogger("pbcscf"), threading.Lock()
_WORTH_A_FORECAST = 20.0  # seconds


def log_forecast(seconds: float) -> None:
    """Says how long the next step will take, if that is long."""
    if seconds >= _WORTH_A_FORECAST:
        unit, length = ("h", 3600) if seconds > 7200 else ("min", 60) if seconds > 120 else ("s", 1)
        _PACKAGE.info("This step should take about %g %s.", float(f"{seconds / length:.1g}"), unit)


def print_plainly(text: str) -> None:
    """In any encoding. The run goes on if the output is closed or full, or its reader, such as `head`, has left."""
    if sys.stdout is None or sys.stdout.closed:
        return
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


class _OfOneThread(logging.Handler):
    """Calculators in different threads keep their logs apart."""

    def __init__(self, level: int = logging.NOTSET) -> None:
        super().__init__(level)
        self.thread = threading.get_ident()
        self.addFilter(lambda record: record.thread == self.thread or str(record.threadName).startswith(POOL_NAME))


def _own_handlers() -> list[logging.Handler]:
    here = threading.get_ident()
    return [handler for handler in list(_PACKAGE.handlers) if getattr(handler, "thread", here) == here]


class _Lines(_OfOneThread):
    def __init__(self, target: str | Path) -> None:
        super().__init__()
        self.target = target
        others = [handler.former_level for handler in _PACKAGE.handlers if isinstance(handler, _Lines)]
        self.former_level: int = others[0] if others else _PACKAGE.level

    def emit(self, record: logging.LogRecord) -> None:
        if not is_writer():
            return
        text = ("WARNING: " if record.levelno >= logging.WARNING else "") + record.getMessage()
        if self.target == "-":
            print_plainly(text)
        else:
            # A full disk must not end the run.
            with suppress(OSError), open(self.target, "a", encoding="utf-8") as file:
                print(text, file=file)


@contextmanager
def logging_to(target: str | Path | None, level: int = logging.INFO) -> Iterator[None]:
    """`target` is a file to append to, "-" for standard output, or None to change nothing."""
    if target is None or any(getattr(handler, "target", None) == target for handler in _own_handlers()):
        yield
        return
    if target != "-":
        check_writable(target)
    with _CHANGING:
        _PACKAGE.addHandler(handler := _Lines(target))
        _PACKAGE.setLevel(level)
    try:
        yield
    finally:
        with _CHANGING:
            _PACKAGE.removeHandler(handler)
            if not any(isinstance(other, _Lines) for other in _PACKAGE.handlers):
                _PACKAGE.setLevel(handler.former_level)


class _Warnings(_OfOneThread):
    _shown: ClassVar[dict[Any, int]] = {}

    def emit(self, record: logging.LogRecord) -> None:
        if is_writer():  # with a plain `warn`, Python would print this line of code under each
            warnings.warn_explicit(record.getMessage(), UserWarning, "pbcscf", 0, __name__, self._shown)


@contextmanager
def logged_warnings_as_warnings() -> Iterator[None]:
    """Logged warnings become Python's, for a script that sets up no logging. Python shows each text once."""
    if logging.getLogger().handlers or not all(isinstance(other, logging.NullHandler) for other in _own_handlers()):
        yield
        return
    _PACKAGE.addHandler(handler := _Warnings(logging.WARNING))
    try:
        yield
    finally:
        _PACKAGE.removeHandler(handler)


@contextmanager
def quiet_scf() -> Iterator[None]:
    """Leaves out the tables of this thread's SCFs. Their warnings still come through."""
    here, names = threading.get_ident(), list(logging.root.manager.loggerDict)
    loggers = [logging.getLogger(name) for name in names if name.startswith(("pbcscf.ground", "pbcscf.bands"))]

    def is_of_another_thread(record: logging.LogRecord) -> bool:
        return record.thread != here

    for logger in loggers:
        logger.addFilter(is_of_another_thread)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_of_another_thread)
