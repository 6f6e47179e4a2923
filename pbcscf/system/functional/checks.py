"""Which parts of libxc can be evaluated, and which strings PySCF's parser would read as something else."""

import re
from collections.abc import Sequence

import numpy as np
from pyscf.dft import libxc
from pyscf.lib import with_omp_threads

from pbcscf.errors import InputError
from pbcscf.runtime.warnings import warn
from pbcscf.system.functional.libxc_parts import VARIABLES, Flag, Kind, LibxcPart

_FAMILIES = ("LDA", "GGA", "MGGA", "HYB_GGA", "HYB_MGGA")
_FAR_TAIL = np.array([[1e-12], [2e-12], [0], [0], [1e-12]])
"""ρ, ∇ρ and τ where the quadrature ends."""
_MOST_ENERGY_IN_TAIL = 100.0
"""In Ha an electron. With more, the energy beyond the grid exceeds 10⁻⁶ Ha for a small molecule."""


def _obstacle(part: LibxcPart) -> tuple[str, str] | None:
    """What is wrong with it, and the cure."""
    if part.kind == Kind.KINETIC:
        return "is a kinetic energy, and no exchange-correlation energy", "Choose another functional"
    if not part.provides(Flag.ENERGY):
        return "is a model potential, with no exchange-correlation energy", "Choose another functional"
    if Flag.THREE_DIMENSIONS not in part.flags:
        return (
            "is made for electrons in one or two dimensions",
            "Those of a chain or a slab move in three: use an ordinary functional, such as lda or pbe",
        )
    if part.needs(Flag.LAPLACIAN):
        return "depends on the Laplacian of the density, which is not supported", "Use a meta-GGA of τ, such as r2scan"
    if Flag.VV10 in part.flags:
        return "has nonlocal correlation (VV10), which is not supported", "For dispersion use pbe-d3 or wb97x-d3bj"
    if part.flags & Flag.YUKAWA_EXCHANGE:
        return (
            "screens its exact exchange with a Yukawa kernel, and only the error function is supported",
            "Use one such as camb3lyp or lc_wpbe",
        )
    if not part.provides(Flag.POTENTIAL | Flag.KERNEL):
        return "lacks its first or second derivative in this build of libxc", "Choose another functional"
    return None


def check_part(name: str, part: LibxcPart) -> None:
    if obstacle := _obstacle(part):
        raise InputError(f"{part.name} in the functional {name!r} {obstacle[0]}. {obstacle[1]}.")


def warn_of_part(part: LibxcPart) -> None:
    if Flag.DEVELOPMENT in part.flags:
        warn("doubtful-functional", "libxc marks %s as still in development. Check its results.", part.name)
    if part.parameters.keys() & {"N", "_N"}:
        warn("doubtful-functional", "%s depends on the number of electrons, which stays at libxc's default.", part.name)
    if "electron-proton" in part.description:
        warn(
            "doubtful-functional",
            "%s correlates electrons with quantum protons. Here it acts on the two spins.",
            part.name,
        )
    tail = _FAR_TAIL[: VARIABLES[libxc.xc_type(part.name)]]
    with with_omp_threads(1):
        per_electron = libxc.eval_xc1(part.name, tail, 0, 0)[0, 0]
    if abs(per_electron) > _MOST_ENERGY_IN_TAIL:
        warn(
            "doubtful-functional",
            "%s diverges at low density, so with any vacuum its results depend on the grid.",
            part.name,
        )


def check_ranges(name: str, parts: Sequence[LibxcPart], written_omega: float) -> None:
    """There is one kernel, with one ω. `written_omega` is that of RSH(), SR_HF() or LR_HF(), or 0."""
    if written_omega < 0:
        raise InputError(f"The range parameter in {name!r} is negative. Give a positive one, with SR_HF or LR_HF.")
    screened = [part for part in parts if part.flags & Flag.ERF_EXCHANGE]
    for part in parts:
        if (written_omega or screened) and "Yukawa" in part.description:
            raise InputError(
                f"{part.name} in {name!r} is screened with a Yukawa kernel, and the exact exchange with the error "
                "function. Use a part made for that, such as lda_x_erf or gga_x_ityh."
            )
        if written_omega and not _can_take(part, written_omega):
            raise InputError(
                f"libxc cannot give {part.name} the range parameter that {name!r} sets. Build the functional from "
                "parts that take one, such as gga_x_ityh or gga_x_wpbeh."
            )
    omegas = sorted({part.omega for part in parts} - {0.0})
    if screened and not written_omega and len(omegas) > 1:
        raise InputError(
            f"The parts of {name!r} have different range parameters ({', '.join(f'{w:g}' for w in omegas)}), and only "
            "one is supported. Choose parts that share theirs."
        )


def _can_take(part: LibxcPart, omega: float) -> bool:
    """PySCF writes ω into every parameter named _omega, of a part and of its ingredients.

    In B86 that is an exponent, and HSE has one ingredient that must stay at ω = 0.
    """
    receivers = [each for each in (part, *part.ingredients) if "_omega" in each.parameters]
    if any("exponent" in each.parameters["_omega"].lower() for each in receivers):
        return False
    if "_omega" in part.parameters:
        return True
    return all(each.omega == omega for each in receivers) and part.omega in (0, omega)


def check_spelling(name: str, code: str, factors: Sequence[float]) -> None:
    """`factors` are those that PySCF has read from `code`."""
    if not re.search(r"\w", code):
        raise InputError(f"The functional {name!r} names nothing. Give a name, such as pbe.")
    if re.fullmatch(r"\w+(-\w+)+", code) and min(factors, default=0) < 0:
        raise InputError(
            f"The hyphen in {name!r} would be read as a minus sign. Spell the name as libxc does, with underscores; "
            "join exchange and correlation with a comma; or put spaces around a minus that is meant."
        )
    sides = re.sub(r"\s|\(.*?\)", "", code.upper()).split(",")
    for side, kind in zip(sides, ("X", "C") if len(sides) > 1 else ("XC",), strict=False):
        for word in re.findall(r"\w+", side):
            # Of several matches PySCF takes one by chance, and another in the next run or on the next rank.
            matches = [key for family in _FAMILIES if (key := f"{family}_{kind}_{word}") in libxc.XC_CODES]
            if len(matches) > 1 and word not in libxc.XC_CODES:
                raise InputError(f"{word} in {name!r} may be {' or '.join(matches)}. Give the whole name.")
