"""The exchange-correlation functional: its libxc part, its share of exact exchange and its dispersion correction."""

import difflib
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pyscf.dft import libxc

from pbcscf.errors import InputError
from pbcscf.system.functional.checks import check_part, check_ranges, check_spelling, warn_of_part
from pbcscf.system.functional.dispersion_choice import SUFFIXES, damping_parameters, with_its_dispersion
from pbcscf.system.functional.libxc_parts import VARIABLES, libxc_part

# PySCF reads a bare "lda" as exchange alone.
_ALIASES = {"lda": "lda,vwn5", "b97-3c": "b97_3c"}
# PySCF's parser would drop these, or put another functional in their place.
_OTHER_CORRECTION = re.compile(r"-d[34]|-3c|(?<!b97)_3c$")
_COMMON = ("hf", "lda", "pbe", "pbesol", "r2scan", "pbe0", "b3lyp", "hse06", "sc-hybrid")
_SELF_CONSISTENT = "sc-hybrid"
_LONGEST_NAME = 200  # bounds what PySCF's parser is given, and what a message repeats


@dataclass(frozen=True)
class Functional:
    """Exact exchange acts through the kernel (full_exchange + short_exchange · erfc(ω r)) / r."""

    name: str
    libxc_code: str
    family: str
    """LDA, GGA, MGGA, or HF where libxc has no part."""
    full_exchange: float
    short_exchange: float
    omega: float
    """The range-separation parameter ω, in 1/bohr; 0 if there is none."""
    dispersion: str = ""
    """The suffix that stands for the damping of D3, if there is any."""
    dispersion_method: str = ""
    """The name under which dftd3 files the parameters."""

    @property
    def follows_the_screening(self) -> bool:
        """Whether its share of exact exchange is to be made equal to 1/ε∞."""
        return self.name == _SELF_CONSISTENT

    @property
    def variables(self) -> int:
        """How many of ρ, the three components of ∇ρ, and τ it depends on."""
        return VARIABLES[self.family]

    @property
    def has_tau(self) -> bool:
        return self.family == "MGGA"

    def damping_parameters(self) -> Any:
        return damping_parameters(self.name, self.dispersion, self.dispersion_method)

    @property
    def exchange_at_contact(self) -> float:
        """The share of exact exchange as r → 0."""
        return self.full_exchange + self.short_exchange

    @property
    def is_hybrid(self) -> bool:
        return self.full_exchange != 0 or self.short_exchange != 0


def with_share(share: float) -> Functional:
    """The self-consistent hybrid at this share of exact exchange."""
    code = f"{share:.5f}*HF + {1 - share:.5f}*PBE, PBE" if share else "pbe"
    return Functional(_SELF_CONSISTENT, code, "GGA", share, 0.0, 0.0)


def resolve_functional(name: str) -> Functional:
    if not isinstance(name, str) or not name.strip(" ,") or len(name) > _LONGEST_NAME:
        raise InputError(f"The functional must be a name, such as {', '.join(_COMMON)}.")
    name = name.strip().lower()
    if name.replace("_", "-") == _SELF_CONSISTENT:
        return with_share(0.25)
    if name.startswith(_SELF_CONSISTENT):
        raise InputError(f"{_SELF_CONSISTENT} has no dispersion correction, and takes no other part. Give it alone.")
    suffix = next((suffix for suffix in SUFFIXES if name.endswith(suffix)), "")
    code = name.removesuffix(suffix)
    code = _ALIASES.get(code, code)
    if _OTHER_CORRECTION.search(code.replace(" ", "")):
        raise InputError(f"The dispersion correction of {name!r} is not supported. End the name in -d3 or -d3zero.")
    with _read_by_pyscf(name):
        # The empty term keeps PySCF from looking up a code that ends in _3c among its composite methods.
        (short_range, long_range, written_omega), numbered = libxc.parse_xc(code + "+")
        parts = [libxc_part(int(number)) for number, _ in numbered]
    factors = [short_range, long_range, *(factor for _, factor in numbered)]
    if not all(map(math.isfinite, [*factors, written_omega])):
        raise InputError(f"A number in the functional {name!r} is not finite. Correct it.")
    check_spelling(name, code, factors)
    for part in parts:
        check_part(name, part)
    check_ranges(name, parts, written_omega)
    is_one_part = factors == [0, 0, 1] and not written_omega
    code, dispersion, method = with_its_dispersion(name, code, suffix, parts, is_one_part)
    with _read_by_pyscf(name):
        family, (omega, full, short) = libxc.xc_type(code), libxc.rsh_coeff(code)
        full, short = (full, short) if omega else (libxc.hybrid_coeff(code), 0)
    functional = Functional(name, code, family, float(full), float(short), float(omega), dispersion, method)
    if dispersion:
        functional.damping_parameters()
    for part in parts:
        warn_of_part(part)
    return functional


@contextmanager
def _read_by_pyscf(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (LookupError, ValueError, AssertionError, AttributeError, RuntimeError):
        close = difflib.get_close_matches(name, _COMMON, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise InputError(
            f"Unknown functional {name!r}.{hint} Use {', '.join(_COMMON)}, or a libxc string as PySCF spells it."
        ) from None
