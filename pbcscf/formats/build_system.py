"""From atoms and options to a System, with every check that needs no calculation."""

import logging

import numpy as np
from ase import Atoms

from pbcscf._types import Array
from pbcscf.errors import InputError
from pbcscf.formats.adjustments import join, normalise_hydrogens, set_named_masses
from pbcscf.formats.species.choice import resolve_species, without_diffuse
from pbcscf.formats.species.library_own import nearest_fitted
from pbcscf.formats.spin_orbit_checks import check_spin_orbit
from pbcscf.runtime.files import check_writable
from pbcscf.runtime.warnings import warn
from pbcscf.system.functional.functional import resolve_functional
from pbcscf.system.kpoints.irreducible import choose_mesh
from pbcscf.system.settings import Settings, checked_atoms
from pbcscf.system.species import GHOST
from pbcscf.system.structure import Structure
from pbcscf.system.structure_checks import check_atoms
from pbcscf.system.symmetry.primitive import primitive_atoms
from pbcscf.system.system import LEAST_OVERLAP_FOR_FITS, System

_log = logging.getLogger(__name__)


def build_system(atoms: Atoms, settings: Settings) -> System:
    """Raises InputError for all that can be judged before a calculation."""
    if settings.checkpoint is not None:
        check_writable(settings.checkpoint)
    atoms = _as_requested(atoms, settings)
    structure = Structure.from_atoms(atoms, checked_atoms("ghosts", settings.ghosts, len(atoms)))
    functional = resolve_functional(settings.xc)
    species = resolve_species(structure.elements, settings.basis, settings.pseudo, xc=nearest_fitted(functional))
    if settings.least_exponent:
        species = {symbol: without_diffuse(entry, settings.least_exponent) for symbol, entry in species.items()}
    species |= {GHOST + symbol: entry.as_ghost() for symbol, entry in species.items()}
    species = {symbol: species[symbol] for symbol in structure.symbols}
    mesh = choose_mesh(structure, settings.kmesh, settings.kpts)
    neutral = sum(species[symbol].charge for symbol in structure.symbols)
    electrons_s = _electrons(structure, neutral, settings)
    system = System(settings, settings, atoms, structure, species, functional, electrons_s, mesh)
    if system.completion:
        system = system.at_completion(system.completion)
    if system.has_lattice_exchange and system.overlap_threshold < LEAST_OVERLAP_FOR_FITS:
        raise InputError(
            f"Exact exchange in a periodic system needs an overlap_threshold of {LEAST_OVERLAP_FOR_FITS:g} or more."
        )
    for name in ("exchange_range", "exchange_fit"):
        if settings[name] and not system.has_lattice_exchange:
            warn("option-unused", "%s is not used: it belongs to exact exchange in a periodic system.", name)
    if functional.has_tau and (corrected := [s for s in species.values() if s.ion.core_gaussians]):
        raise InputError(
            f"The potential of {corrected[0].symbol} has a core correction (NLCC), and {functional.name} would need "
            "the core's kinetic energy density too. Use a potential without one, such as gth-pbe, or use a GGA."
        )
    if functional.follows_the_screening and structure.dimension < 3:
        raise InputError("sc-hybrid needs a crystal, as only that has an ε∞. Give a fixed share, such as pbe0's.")
    if settings.spin_orbit:
        check_spin_orbit(system)
    if absent := [symbol for symbol in settings.hubbard or () if symbol not in structure.symbols]:
        warn("option-unused", "There is no %s in the structure, so its U is not used.", ", ".join(absent))
    if max(system.bands_s) > system.orbital_count:
        raise InputError(
            f"The basis has {system.basis_size} functions, too few for {max(system.bands_s)} occupied orbitals. "
            "Check the charge and the spin, or use a larger basis."
        )
    return system


def _as_requested(atoms: Atoms, settings: Settings) -> Atoms:
    if isinstance(atoms, Atoms):
        atoms = atoms.copy()
        was_periodic = atoms.pbc.copy()
        if settings.pbc is not None:
            atoms.pbc = _periodic_flags(settings.pbc)
    check_atoms(atoms)
    if np.isfinite(atoms.cell).all():
        join(atoms, np.flatnonzero(was_periodic & ~atoms.pbc))
    if settings.masses:
        set_named_masses(atoms, settings.masses)
    if not ((masses := atoms.get_masses()) > 0).all() or not np.isfinite(masses).all():
        raise InputError("Each mass must be a positive number. Correct them, or give the masses option.")
    moments = atoms.get_initial_magnetic_moments()
    if moments.ndim != 1 or not np.isfinite(moments).all():
        raise InputError(
            "Each initial magnetic moment must be one finite number. Non-collinear spin is not supported, as the "
            "functional sees only two spin densities. With spin_orbit, magnetic_axis turns all moments together."
        )
    if settings.normalise_hydrogens:
        normalise_hydrogens(atoms)
    if not settings.charge and (atoms.info.get("charge") or abs(atoms.get_initial_charges().sum()) > 0.5):
        warn(
            "input-ignored", "The structure carries a charge of its own, which is not used. The charge option sets one."
        )
    if not settings.primitive:
        return atoms
    if settings.ghosts:
        raise InputError(
            "ghosts counts the atoms as given, and primitive would renumber them. Use reduce_cell instead."
        )
    primitive = primitive_atoms(atoms)
    _log.info(
        "The primitive cell has %d of %d atoms. Results, charge, spin and k mesh are for it.",
        len(primitive),
        len(atoms),
    )
    return primitive


def _periodic_flags(pbc: str) -> list[bool]:
    text = pbc.lower() if isinstance(pbc, str) else ""
    if text != "none" and (not text or set(text) - set("xyz") or len(set(text)) < len(text)):
        raise InputError(f"pbc is {pbc!r}; name the periodic cell vectors, such as xyz, xy or x, or give none.")
    return [axis in text for axis in "xyz"]


def _electrons(structure: Structure, neutral: int, settings: Settings) -> tuple[float, ...]:
    total, moments = neutral - settings.charge, structure.moments
    if not neutral:
        raise InputError("All atoms are ghosts, which leaves nothing to solve. Keep at least one real atom.")
    if total < 1:
        raise InputError(f"A charge of {settings.charge} leaves {total} of {neutral} electrons. Give a smaller charge.")
    if settings.charge and structure.dimension in (1, 2):
        raise InputError("A charged chain or slab has an infinite energy. Give charge 0, and add counter-ions.")
    if settings.charge and structure.dimension == 3:
        warn(
            "charged-cell",
            "The cell is charged: a uniform background makes it neutral, and the energy depends on the cell.",
        )
    if settings.spin is None and not moments.any() and not settings.rohf and structure.dimension:
        return (total,)  # an odd count half fills a band
    # Opposed moments ask for an unrestricted state, and so does any moment that is free to grow.
    is_opposed = moments.min() < 0 < moments.max()
    if settings.spin == 0 and not (is_opposed or settings.rohf) and (structure.dimension or settings.smearing):
        return (total,)
    if settings.smearing and settings.spin is not None and settings.spin <= total and (total - settings.spin) % 2:
        return (total + settings.spin) / 2, (total - settings.spin) / 2
    unpaired = _unpaired(total, moments, settings.spin)
    may_grow = moments.any() and settings.spin is None and (structure.dimension or settings.smearing)
    if settings.guess != "atomic" and not settings.rohf and (is_opposed or (may_grow and not unpaired)):
        raise InputError(f"The {settings.guess} guess cannot place these initial moments. Use the atomic guess.")
    if unpaired or ((is_opposed or may_grow) and not settings.rohf):
        return (total + unpaired) // 2, (total - unpaired) // 2
    if settings.spin is None and moments.any() and not is_opposed:
        warn(
            "input-ignored",
            "The initial moments add up to %g, which with %d electrons is taken as no spin. The spin option sets one.",
            *(moments.sum(), total),
        )
    return (total,)


def _unpaired(total: int, moments: Array, spin: float | None) -> int:
    if spin is None:
        rounded = total % 2 + 2 * round(max(abs(moments.sum()) - total % 2, 0) / 2)
        if rounded > total:
            raise InputError(
                f"The initial moments add up to {moments.sum():g}, with only {total} electrons. Lower them."
            )
        return rounded
    if spin > total or (total - spin) % 2:
        parity = "an odd" if total % 2 else "an even"
        raise InputError(
            f"{total} electrons cannot have {spin} unpaired. Give {parity} spin of at most {total}, leave it out, "
            "or change the charge." + " With smearing, the spin may be any number." * (spin < total)
        )
    return int(spin)
