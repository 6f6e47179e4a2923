"""The exchange-correlation functional: its libxc part and its share of exact exchange."""

import difflib
import warnings
from dataclasses import dataclass
from typing import Any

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
    dispersion: str = ""
    """The suffix that asks for D3."""

    def damping_parameters(self) -> Any:
        try:
            from dftd3.interface import RationalDampingParam, ZeroDampingParam
        except ImportError:
            raise InputError(f"{self.name!r} needs the dftd3 package. Install it with: pip install dftd3") from None
        method = self.name.removesuffix(self.dispersion)
        try:
            return (ZeroDampingParam if self.dispersion == "-d3zero" else RationalDampingParam)(
                method=method, atm=False
            )
        except RuntimeError:
            raise InputError(f"D3 has no parameters for {method!r}. Use one such as pbe, pbe0 or b3lyp.") from None

    @property
    def is_hybrid(self) -> bool:
        return self.full_exchange != 0 or self.short_exchange != 0


def resolve_functional(name: str) -> Functional:
    if not isinstance(name, str) or not name.strip(" ,") or len(name) > _LONGEST_NAME:
        raise InputError(f"The functional must be a name, such as {', '.join(_COMMON)}.")
    name = name.strip().lower()
    dispersion = next((suffix for suffix in ("-d3", "-d3bj", "-d3zero") if name.endswith(suffix)), "")
    code = name.removesuffix(dispersion)
    code = _ALIASES.get(code, code)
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
    if any(mark in code for mark in ("-d3", "-d4", "-3c")) or code.endswith("-d"):
        raise InputError(f"The dispersion correction of {name!r} is not supported. End the name in -d3 or -d3zero.")
    functional = Functional(
        name, code, family, float(full), float(short_range) if omega else 0.0, abs(float(omega)), dispersion
    )
    if dispersion:
        functional.damping_parameters()
    return functional


def _refuse_unusable_parts(name: str, numbers: list[int]) -> None:
    """libxc ends the process when it is asked for the energy of a model potential."""
    names = {number: key for key, number in libxc.available_libxc_functionals().items()}
    for number in numbers:
        part = names[number]
        if "_K_" in part or part in ("GGA_X_LB", "GGA_X_LBM", "LDA_XC_TIH"):
            raise InputError(f"{part} in {name!r} is no exchange-correlation energy. Choose another functional.")
