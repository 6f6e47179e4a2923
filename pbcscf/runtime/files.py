"""Writing files so that a reader, or a crash, never meets half of one."""

import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from pathlib import Path
from typing import ParamSpec

from pbcscf.errors import InputError
from pbcscf.runtime.ranks import alone, gathered, is_writer

_Arguments = ParamSpec("_Arguments")
_LONGEST_NAME = 255  # in bytes: NAME_MAX of the usual file systems


class WriteError(InputError, OSError):
    """A file could not be written, as on a full disk."""


def on_one_rank(write: Callable[_Arguments, None]) -> Callable[_Arguments, None]:
    """For a function that only writes a file. The first rank runs it by itself, and the others skip it."""

    @wraps(write)
    def guarded(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> None:
        if is_writer():
            with alone():
                write(*arguments, **keywords)

    return guarded


def exists_for_all(path: str | Path) -> bool:
    """Whether the path exists on every rank, as they may see different disks."""
    return all(gathered(Path(path).exists(), "looking for a file"))


def check_writable(path: str | Path) -> None:
    """Called before a calculation, so that none is lost to a mistyped path."""
    target = Path(os.path.realpath(path))
    if len(os.fsencode(target.name)) > _LONGEST_NAME:
        raise InputError(f"Cannot write {str(path)[:60]}…: its name is over {_LONGEST_NAME} bytes. Give a shorter one.")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is not a regular file. Give a file name.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: its folder does not exist. Create the folder, or give another path.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: its folder is read-only. Give another path.")


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """A temporary file beside `path`, which takes its place once it is whole and on the disk."""
    check_writable(path)
    target = Path(path).resolve()
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    except OSError as error:
        failure = WriteError(f"Cannot write {path}: {error.strerror or error}. Make room, or give another path.")
        failure.errno = error.errno
        raise failure from error
    finally:
        with suppress(OSError):
            temporary.unlink()
