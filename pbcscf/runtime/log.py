"""The log as plain lines, on standard output or in a file."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, ClassVar

from pbcscf.runtime.files import check_writable
from pbcscf.runtime.ranks import is_writer


def print_plainly(text: str) -> None:
    """In any encoding. The run goes on if the output is closed or full, or its reader, such as `head`, has left."""
    if sys.stdout is None or sys.stdout.closed:
        return
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


class _Lines(logging.Handler):
    def __init__(self, target: str | Path) -> None:
        super().__init__()
        self.target = target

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
    log = logging.getLogger("pbcscf")
    if target is None or any(getattr(handler, "target", None) == target for handler in log.handlers):
        yield
        return
    if target != "-":
        check_writable(target)
    handler, former = _Lines(target), log.level
    log.addHandler(handler)
    log.setLevel(level)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(former)


class _Warnings(logging.Handler):
    _shown: ClassVar[dict[Any, int]] = {}

    def emit(self, record: logging.LogRecord) -> None:
        if is_writer():  # with a plain `warn`, Python would print this line of code under each
            warnings.warn_explicit(record.getMessage(), UserWarning, "pbcscf", 0, __name__, self._shown)


@contextmanager
def logged_warnings_as_warnings() -> Iterator[None]:
    """A script that sets up no logging would never see them. Python shows each text once."""
    log, handler = logging.getLogger("pbcscf"), _Warnings(logging.WARNING)
    if logging.getLogger().handlers or not all(isinstance(other, logging.NullHandler) for other in log.handlers):
        yield
        return
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
