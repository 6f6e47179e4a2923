"""The pbcscf command."""

import logging
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, fields
from typing import Any

from pbcscf._version import __version__
from pbcscf.errors import ConvergenceError, InputError
from pbcscf.io.arguments import parse_arguments
from pbcscf.io.files import check_writable
from pbcscf.io.start_up import keep_freed_memory, quick_imports
from pbcscf.system.settings import ResponseSettings, Settings
from pbcscf.system.structure_files import read_structure

_log = logging.getLogger("pbcscf")
_BAD_INPUT, _NOT_CONVERGED, _INTERRUPTED = 2, 3, 130


class _Console(logging.Handler):
    """Writes to standard output. The run goes on if its reader, such as `head`, has left."""

    def emit(self, record: logging.LogRecord) -> None:
        text = ("WARNING: " if record.levelno >= logging.WARNING else "") + record.getMessage()
        encoding = sys.stdout.encoding or "utf-8"
        try:
            print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def _logging_to_console() -> Iterator[None]:
    handler, level = _Console(), _log.level
    _log.addHandler(handler)
    _log.setLevel(logging.INFO)
    try:
        yield
    finally:
        _log.removeHandler(handler)
        _log.setLevel(level)


def _settings_from(options: dict[str, Any]) -> tuple[Settings, ResponseSettings | None]:
    ground, response = (
        {f.name: options[f.name] for f in fields(c) if f.name in options} for c in (Settings, ResponseSettings)
    )
    if response and "upto" not in response:
        raise InputError(f"--{next(iter(response)).replace('_', '-')} belongs to a response. Add --response alpha.")
    return Settings(**ground), ResponseSettings(**response) if response else None


def _run(options: dict[str, Any]) -> None:
    started = time.monotonic()
    settings, response_settings = _settings_from(options)
    output = options.get("json")
    if output is not None:
        check_writable(output)
    _log.info("pbcscf %s", __version__)
    atoms = read_structure(options["structure"])
    if (
        output is not None
        and os.path.exists(output)
        and os.path.exists(options["structure"])
        and os.path.samefile(output, options["structure"])
    ):
        raise InputError(f"--json would overwrite the structure {output}. Give another file name.")

    # These load PySCF and SciPy, which --help and a mistyped command need not wait for.
    with quick_imports():
        from pbcscf.ground.scf import ground_state
        from pbcscf.io.report import ground_report, response_report
        from pbcscf.io.result_file import write_json
        from pbcscf.response.driver import check_response_fits, run_response
        from pbcscf.response.result import Response
        from pbcscf.system.system import build_system
    keep_freed_memory()

    def keep(result: Any) -> None:
        _log.info("\n%s", response_report(result) if isinstance(result, Response) else ground_report(result))
        if output is not None:
            write_json(output, result)

    system = build_system(atoms, settings)
    if response_settings:
        check_response_fits(system, response_settings)
    try:
        ground = ground_state(system)
        keep(ground)
        if response_settings:
            response = run_response(ground, **asdict(response_settings))
            if response.ground is not ground:
                _log.info("\n%s", ground_report(response.ground))
            keep(response)
    except ConvergenceError as error:
        if error.state is not None:
            keep(error.state)
        raise
    _log.info("\nDone in %.1f s.%s", time.monotonic() - started, f" The results are in {output}." if output else "")


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        with _logging_to_console():
            _run(parse_arguments(sys.argv[1:] if arguments is None else arguments))
    except (InputError, ConvergenceError) as error:
        print(f"pbcscf: error: {error}", file=sys.stderr)
        return _BAD_INPUT if isinstance(error, InputError) else _NOT_CONVERGED
    except MemoryError:
        print("pbcscf: error: Out of memory. Use a coarser mesh, a smaller basis or a lower --memory.", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("pbcscf: interrupted.", file=sys.stderr)
        return _INTERRUPTED
    return 0
