"""The exchange-correlation functional: its libxc part and its share of exact exchange."""

import difflib
import warnings
from dataclasses import dataclass

from pyscf.dft import libxc

from pbcscf.errors import InputError

# PySCF reads a bare "lda" as exchange alone.
_ALIASES = {"lda": "lda,vwn5"}
_COMMON = ("hf", "lda", "pbe", "pbesol", "pbe0", "b3lyp", "hse06")
_LONGEST_NAME = 200


@dataclass(frozen=True)
class Functional:
    """Exact exchange acts through the kernel (full_exchange + short_exchange · erfc(ω r)) / r."""

    name: str
    libxc_code: str
    family: str
    """LDA, GGA, or HF where libxc has no part."""
    full_exchange: float
    short_exchange: float
    omega: float

    @property
    def is_hybrid(self) -> bool:
        return self.full_exchange != 0 or self.short_exchange != 0


def resolve_functional(name: str) -> Functional:
    if not isinstance(name, str) or not name.strip(" ,") or len(name) > _LONGEST_NAME:
        raise InputError(f"The functional must be a name, such as {', '.join(_COMMON)}.")
    name = name.strip().lower()
    code = _ALIASES.get(name, name)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parts = libxc.parse_xc(code)[1]
            _refuse_unusable_parts(name, [int(number) for number, _ in parts])
            family, nonlocal_correlation = libxc.xc_type(code), libxc.is_nlc(code)
            omega, long_range, short_range = libxc.rsh_coeff(code)
            full = long_range if omega else libxc.hybrid_coeff(code)
    except InputError:
        raise
    except (KeyError, ValueError, IndexError, AssertionError, NotImplementedError, RuntimeError):
        close = difflib.get_close_matches(name, _COMMON, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise InputError(
            f"Unknown functional {name!r}.{hint} Use {', '.join(_COMMON)}, or a libxc string as PySCF spells it."
        ) from None
    if family not in ("HF", "LDA", "GGA") or nonlocal_correlation:
        kind = "has nonlocal correlation" if nonlocal_correlation else "is a meta-GGA"
        raise InputError(f"The functional {name!r} {kind}, which is not supported. Use an LDA, a GGA or a hybrid.")
    if any(mark in name for mark in ("-d3", "-d4", "-3c")) or name.endswith("-d"):
        raise InputError(f"The functional {name!r} has a dispersion correction, which is not supported. Leave it out.")
    return Functional(name, code, family, float(full), float(short_range) if omega else 0.0, abs(float(omega)))


def _refuse_unusable_parts(name: str, numbers: list[int]) -> None:
    """libxc ends the process when it is asked for the energy of a model potential."""
    names = {number: key for key, number in libxc.available_libxc_functionals().items()}
    for number in numbers:
        part = names[number]
        if "_K_" in part or part in ("GGA_X_LB", "GGA_X_LBM", "LDA_XC_TIH"):
            raise InputError(f"{part} in {name!r} is no exchange-correlation energy. Choose another functional.")
