"""Hartree-Fock, DFT and field response in Gaussian bases, for crystals, slabs, chains and molecules.

The names in `__all__` are the public interface. The modules beneath are private, and may change.
"""

import importlib
import logging
from typing import TYPE_CHECKING, Any

from pbcscf._version import __version__
from pbcscf.errors import ConvergenceError, InputError
from pbcscf.runtime import binding as _binding  # noqa: F401  (it notes the cores before PySCF loads OpenMP)
from pbcscf.runtime import ranks as _ranks

if TYPE_CHECKING:
    from pbcscf.api import run_counterpoise, run_excitations, run_response, run_scf, run_spectrum, run_vibrations
    from pbcscf.calculator import PBCSCF
    from pbcscf.formats.structures.files import read_structure
    from pbcscf.results.counterpoise import Counterpoise
    from pbcscf.results.excitations import Excitations
    from pbcscf.results.ground_state import GroundState
    from pbcscf.results.response import Response
    from pbcscf.results.result_file import write_json
    from pbcscf.results.spectrum import Spectrum
    from pbcscf.results.stored import StoredResult, read_result
    from pbcscf.results.vibrations import Vibrations
    from pbcscf.results.viewer_files import write_cube, write_molden

__all__ = [
    "PBCSCF",
    "ConvergenceError",
    "Counterpoise",
    "Excitations",
    "GroundState",
    "InputError",
    "Response",
    "Spectrum",
    "StoredResult",
    "Vibrations",
    "__version__",
    "read_result",
    "read_structure",
    "run_counterpoise",
    "run_excitations",
    "run_response",
    "run_scf",
    "run_spectrum",
    "run_vibrations",
    "write_cube",
    "write_json",
    "write_molden",
]

# Loaded on first use, so that the command answers --help and bad input at once.
_HOMES = {
    "PBCSCF": "calculator",
    "Counterpoise": "results.counterpoise",
    "Excitations": "results.excitations",
    "GroundState": "results.ground_state",
    "Response": "results.response",
    "Spectrum": "results.spectrum",
    "StoredResult": "results.stored",
    "Vibrations": "results.vibrations",
    "read_result": "results.stored",
    "read_structure": "formats.structures.files",
    "run_counterpoise": "api",
    "run_excitations": "api",
    "run_response": "api",
    "run_scf": "api",
    "run_spectrum": "api",
    "run_vibrations": "api",
    "write_cube": "results.viewer_files",
    "write_json": "results.result_file",
    "write_molden": "results.viewer_files",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__


logging.getLogger(__name__).addHandler(logging.NullHandler())
_ranks.join()
