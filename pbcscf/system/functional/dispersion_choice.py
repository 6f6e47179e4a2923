"""The dispersion correction that a functional's name asks for, or that belongs to the functional as published.

libxc holds only the density functional, and has no flag for a correction that was fitted together with it.
"""

import re
from collections.abc import Sequence
from typing import Any

from pbcscf.errors import InputError
from pbcscf.runtime.warnings import warn
from pbcscf.system.functional.libxc_parts import Kind, LibxcPart

SUFFIXES = ("-d3", "-d3bj", "-d3zero")
_WB97X_D3BJ = "wb97x-d3bj"
"""PySCF's code for ωB97X-V without its VV10 term."""
_WB97X_D3 = "hyb_gga_xc_wb97x_d3"
_NAMED_FOR_DISPERSION = re.compile(r"_D[234]?$|_3C$|VDW$|_DF3_|_C09X$|_LV_RPW86$|_S12[GH]$|_DLDF$|_DL$|_CF22D$|_VCML$")
_MISSING = {
    "GGA_XC_B97_D": ("the D2 dispersion correction", "b97d-d3 or b97d-d3zero"),
    "GGA_XC_B97_3C": ("three-body dispersion, a short-range correction and a basis of its own", "b97d-d3"),
    "HYB_GGA_XC_WB97X_D": ("a dispersion correction of its own", "wb97x-d3 or wb97x-d3bj"),
    "GGA_XC_BEEFVDW": ("the nonlocal correlation of vdW-DF2, for dispersion", "rpbe-d3"),
}


def with_its_dispersion(
    name: str, code: str, suffix: str, parts: Sequence[LibxcPart], is_one_part: bool
) -> tuple[str, str, str]:
    """The libxc code, the suffix that stands for the damping, and dftd3's name for the parameters."""
    whole = parts[0].name if is_one_part else ""
    # Both of these were fitted anew with their correction, so neither is ωB97X with D3 added.
    if whole == "HYB_GGA_XC_WB97X" and suffix == "-d3bj":  # doi:10.1021/acs.jctc.8b00842
        return _WB97X_D3BJ, "-d3bj", "wb97x"
    if (whole == "HYB_GGA_XC_WB97X" and suffix) or (whole == _WB97X_D3.upper() and suffix != "-d3bj"):
        return _WB97X_D3, "-d3zero", "wb97x"  # doi:10.1021/ct300715s
    if whole == "GGA_XC_B97_D" and suffix:  # here D3 takes the place of D2, with no new fit
        return "gga_xc_b97_d", suffix, "b97d"
    for part in (part for part in parts if _NAMED_FOR_DISPERSION.search(part.name)):
        if part.name == _WB97X_D3.upper():
            raise InputError(
                f"{part.name} in {name!r} has its own dispersion correction, which cannot be mixed or changed. "
                "Use wb97x-d3 by itself."
            )
        if part.kind == Kind.EXCHANGE_CORRELATION:
            missing, others = _MISSING.get(part.name, ("a dispersion correction of its own", "pbe-d3 or blyp-d3"))
            raise InputError(
                f"{part.name} in {name!r} was published with {missing}, which is not supported. Use {others}."
            )
        warn(
            "doubtful-functional",
            "%s was made to go with a term for dispersion, which %r does not include.",
            part.name,
            name,
        )
    return code, suffix, code if suffix else ""


def damping_parameters(name: str, suffix: str, method: str) -> Any:
    try:
        from dftd3.interface import RationalDampingParam, ZeroDampingParam
    except ImportError:
        raise InputError(f"{name!r} needs the dftd3 package. Install it with: pip install dftd3") from None
    try:
        return (ZeroDampingParam if suffix == "-d3zero" else RationalDampingParam)(method=method, atm=False)
    except RuntimeError:
        raise InputError(f"D3 has no parameters for {method!r}. Use one such as pbe, pbe0 or b3lyp.") from None
