"""The log as plain lines, on standard output or in a file."""

import logging
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any, ClassVar

from pbcscf.runtime.files import check_writable
from pbcscf.runtime.ranks import is_writer
from pbcscf.runtime.threads import POOL_NAME

_PACKAGE, _CHANGING = logging.getLogger("pbcscf"), threading.Lock()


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
    """A script that sets up no logging would never see them. Python shows each text once."""
    if logging.getLogger().handlers or not all(isinstance(other, logging.NullHandler) for other in _own_handlers()):
        yield
        return
    _PACKAGE.addHandler(handler := _Warnings(logging.WARNING))
    try:
        yield
    finally:
        _PACKAGE.removeHandler(handler)


@contextmanager
def _filtered(part: str, keeps: Callable[[logging.LogRecord], bool]) -> Iterator[None]:
    """For the records that this thread makes in that part of the package."""
    here = threading.get_ident()
    loggers = [logging.getLogger(name) for name in list(logging.root.manager.loggerDict) if name.startswith(part)]

    def is_kept(record: logging.LogRecord) -> bool:
        return record.thread != here or keeps(record)

    for logger in loggers:
        logger.addFilter(is_kept)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_kept)


def quiet_scf(with_warnings: bool = False) -> AbstractContextManager[None]:
    return _filtered("pbcscf.ground", lambda record: with_warnings and record.levelno >= logging.WARNING)


def warnings_as_information() -> AbstractContextManager[None]:
    """For a first pass whose doubts the next one will raise again if they hold."""

    def demoted(record: logging.LogRecord) -> bool:
        if record.levelno != logging.WARNING:
            return True
        record.levelno, record.levelname = logging.INFO, "INFO"
        return logging.getLogger(record.name).isEnabledFor(logging.INFO)

    return _filtered("pbcscf.", demoted)
