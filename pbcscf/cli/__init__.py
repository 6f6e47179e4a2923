"""The pbcscf command: its checks before anything is loaded, and its exit statuses."""

import logging
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

from pbcscf._version import __version__
from pbcscf.cli.arguments import parse_arguments
from pbcscf.cli.start_up import keep_freed_memory, quick_imports
from pbcscf.errors import ConvergenceError, InputError
from pbcscf.formats.structures.files import read_structure
from pbcscf.formats.structures.writing import FORMATS
from pbcscf.results.cube_kinds import CubeKind
from pbcscf.runtime.files import check_writable
from pbcscf.runtime.log import logging_to
from pbcscf.runtime.ranks import end_in_failure
from pbcscf.runtime.warnings import collecting
from pbcscf.system.settings import OpticalSettings, ResponseSettings, Settings, SpectrumSettings

_log = logging.getLogger("pbcscf")
_BAD_INPUT, _NOT_CONVERGED, _INTERRUPTED = 2, 3, 130
_AMPLE_GIGABYTES = 4
"""Under a tighter limit, each thread's hoard of freed memory would break it."""
_OUTPUTS = ("json", "plot", "output", "checkpoint", "molden", "phonopy_born", "modes", "tuning_plot")
_PICTURES = (".png", ".pdf", ".svg")


def _settings_from(options: dict[str, Any]) -> tuple[Settings, dict[str, Any]]:
    ground, response, spectrum = (
        {f.name: options[f.name] for f in fields(c) if f.name in options}
        for c in (Settings, OpticalSettings, SpectrumSettings)
    )
    if options["command"] == "spectrum":
        OpticalSettings(**response)  # refuses bad values before any work is done
        return Settings.from_keywords(ground), response
    if options["command"] == "vibrations":
        options["spectrum"] = SpectrumSettings(**spectrum)
        response["born"] = True
    cubes = [CubeKind.parse(what).name for what, _ in options.get("cube", [])]
    if "shg" in cubes:
        response |= {"analyse": True, "upto": "gamma" if response.get("upto") == "gamma" else "beta"}
    if "field" in cubes or response.keys() & {"omega", "wavelength", "born", "raman", "analyse"}:
        response.setdefault("upto", "alpha")
    if "excitations" in options and response.keys() <= {"no_basis_error", "scissor", "target_gap"}:
        ResponseSettings(**response)
        response = {}
    if response and not response.keys() & {"upto", "broadening"}:
        raise InputError(f"--{next(iter(response)).replace('_', '-')} belongs to a response. Add --response alpha.")
    ResponseSettings(**response)
    return Settings.from_keywords(ground), response


def _check_outputs(options: dict[str, Any]) -> None:
    taken = {Path(options[name]).resolve(): f"the {name}" for name in ("structure", "result") if name in options}
    if "restart" in options and Path(options["restart"]).resolve() != Path(options.get("checkpoint", "")).resolve():
        taken[Path(options["restart"]).resolve()] = "the checkpoint of --restart"
    files = [(name.replace("_", "-"), options[name]) for name in _OUTPUTS if name in options]
    for name, path in files + [(f"cube {what}", path) for what, path in options.get("cube", [])]:
        check_writable(path)
        if (target := Path(path).resolve()) in taken:
            raise InputError(f"--{name} would overwrite {taken[target]}, {path}. Give another file name.")
        taken[target] = f"the file of --{name}"
    for name, endings in (("plot", _PICTURES), ("tuning_plot", _PICTURES), ("output", FORMATS)):
        if name in options and Path(options[name]).suffix.lower() not in endings:
            raise InputError(
                f"--{name.replace('_', '-')} is {options[name]}; give a name that ends in {', '.join(endings)}."
            )


def _report(options: dict[str, Any]) -> None:
    _check_outputs(options)
    from pbcscf.cli.stored_report import report

    report(options)


def _run(options: dict[str, Any]) -> None:
    started = time.monotonic()
    settings, response_settings = _settings_from(options)
    _check_outputs(options)
    _log.info("pbcscf %s", __version__)
    with quick_imports():
        atoms = read_structure(options["structure"], sites_as_given=options.get("sites_as_given", False))
    is_a_crystal = atoms.pbc.all() and settings.pbc in (None, "xyz")
    if "output" in options and FORMATS[Path(options["output"]).suffix.lower()] != "extxyz" and not is_a_crystal:
        raise InputError("Only extended XYZ holds a structure that is not a crystal. End --output in .xyz.")
    # This loads PySCF and SciPy, which --help and a mistyped command need not wait for.
    with quick_imports():
        from pbcscf.api import calculating
        from pbcscf.cli import commands
        from pbcscf.ground.checkpoint import for_its_checkpoint
    if settings.memory is None or settings.memory >= _AMPLE_GIGABYTES:
        keep_freed_memory()
    job = commands.Job(atoms, for_its_checkpoint(settings), response_settings, options)
    with calculating():
        getattr(commands, options["command"])(job)
        job.finish()
    where = f" The results are in {options['json']}." if "json" in options else ""
    _log.info("\nDone in %.1f s.%s", time.monotonic() - started, where)


@contextmanager
def _ending_as_by_ctrl_c() -> Iterator[None]:
    """A batch system's SIGTERM then lets the checkpoint be written."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    former = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, former)


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        with logging_to("-"), _ending_as_by_ctrl_c(), collecting():
            options = parse_arguments(sys.argv[1:] if arguments is None else arguments)
            (_report if options["command"] == "report" else _run)(options)
    except (InputError, ConvergenceError) as error:
        return _failed(error, _BAD_INPUT if isinstance(error, InputError) else _NOT_CONVERGED, f"error: {error}")
    except MemoryError as error:
        cure = "Use a coarser mesh, a smaller basis or a lower --memory."
        return _failed(error, _BAD_INPUT, f"error: Out of memory. {cure}")
    except KeyboardInterrupt as error:
        return _failed(error, _INTERRUPTED, "interrupted.")
    return 0


def _failed(error: BaseException, status: int, message: str) -> int:
    end_in_failure(error, status, f"pbcscf: {message}")
    return status
