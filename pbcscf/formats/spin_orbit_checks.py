"""What spin-orbit coupling cannot go with, and where it is less than it seems."""

from pbcscf.errors import InputError
from pbcscf.runtime.warnings import warn
from pbcscf.system.system import Spin, System

_LAST_LIGHT_ELEMENT = 18  # Ar: up to it no valence shell splits by more than 0.2 eV
_FIRST_THAT_FOLLOWS_J = 57  # La: from it on the coupling rivals the crystal field of an open d or f shell


def check_spin_orbit(system: System) -> None:
    settings = system.settings
    if system.spin is Spin.SPINOR and settings.symmetry_adapted:
        raise InputError("symmetry_adapted would need the double group for spinors. Drop it; the results are the same.")
    if system.spin is Spin.SPINOR and settings.stability:
        raise InputError("stability has no Hessian for spinors. Test the state without spin_orbit.")
    if system.is_polarised:
        warn(
            "spin-orbit-after-scf",
            "A magnet gets its spin-orbit coupling after the SCF, for its bands and its anisotropy. Its energy, gap "
            "and forces lack it, so do not compare them with those of spinors.",
        )
    elif settings.magnetic_axis:
        warn("option-unused", "magnetic_axis is not used: there are no magnetic moments.")
    heavy = [s for s in system.species.values() if s.atomic_number > _LAST_LIGHT_ELEMENT and not s.is_ghost]
    if lacking := [species.symbol for species in heavy if not species.ion.has_spin_orbit]:
        warn(
            "spin-orbit-missing",
            "There is no spin-orbit coupling on %s: all electrons and most ECPs have no such terms. Use the default "
            "basis, or an ECP that has them, such as crenbl.",
            ", ".join(lacking),
        )
    with_u = [s for s in heavy if s.symbol in system.hubbard and s.atomic_number >= _FIRST_THAT_FOLLOWS_J]
    if with_u and system.spin is Spin.SPINOR:
        warn(
            "spin-orbit-hubbard",
            "The U of %s acts on the density traced over the spin, so it cannot tell the levels of one j from those "
            "of the other. Do not trust it for a shell that is partly filled.",
            ", ".join(species.symbol for species in with_u),
        )
