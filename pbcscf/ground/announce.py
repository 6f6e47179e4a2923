"""The resolved settings, as the log shows them before an SCF."""

import logging

from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.runtime.work import team, thread_count
from pbcscf.system.symmetry.rods import order_of_the_axis
from pbcscf.system.system import System

_log = logging.getLogger(__name__)
_KINDS = ("molecule", "chain", "slab", "crystal")


def announce_system(system: System) -> None:
    settings, dimension, functional = system.settings, system.structure.dimension, system.functional
    rows = {
        "system": f"{system.atoms.get_chemical_formula()}, a {_KINDS[dimension]}",
        "functional": functional.name + f", share {functional.full_exchange:g}" * functional.follows_the_screening,
    }
    for symbol, species in system.species.items():
        core = f"{species.core.name}, {species.charge} valence electrons" if species.core else "all electrons"
        core += " and a core correction" * bool(species.ion.core_gaussians)
        core = "no nucleus and no electrons" if species.is_ghost else core
        added = f" ({(species.completions_m > 0).sum()} of them added)" if system.completion else ""
        rows[f"basis for {symbol}"] = f"{species.basis_name}, {species.size} functions{added}; {core}"
    if system.completion:
        rows["completion"] = str(settings.basis_completion)
    if system.whole_atoms is not None:
        rows["cell"] = f"primitive; the results are for {system.structure.copies} of these, as the k mesh is"
    spin = "{:g} up and {:g} down".format(*system.electrons_s) if system.is_polarised else system.spin.value
    if system.is_polarised:
        is_free = system.has_free_moment and (dimension or settings.smearing) and not settings.needs_a_gap
        spin = ("restricted, " if settings.rohf else "unrestricted, ") + ("free moment" if is_free else spin)
    rows["electrons"] = f"{sum(system.electrons_s):g}, {spin}; charge {settings.charge}"
    if settings.spin_orbit:
        rows["spin-orbit"] = _coupling(system)
    if dimension:
        rows["symmetry"] = _group(system)
        images = "" if system.mesh_turns is None else ", with its images under the group"
        rows["k mesh"] = f"{system.mesh}{images}; {(system.kpoints.weights > 0).sum()} irreducible points"
    if settings.smearing:
        rows["smearing"] = "{}, {:g} eV".format(*settings.smearing)
    vector = f"{settings.diis_error} error vector" + (", symmetry-adapted" if settings.symmetry_adapted else "")
    rows["solver"] = f"{settings.solver}; {vector}; {settings.guess} guess"
    rows["precision"] = f"{settings.precision:g} Ha an atom; SCF to {settings.scf_tolerance:g} Ha"
    rows["parallel"] = f"{team()[1]} × {thread_count()} (ranks × threads)"
    _log.info("")
    _show(rows)
    if (cells := len(system.full_symmetry.pure_translations)) > 1:
        _log.info("This cell holds %d primitive cells. --reduce-cell or --primitive would be faster.", cells)


def _coupling(system: System) -> str:
    parts = ["after the SCF, for the bands and the anisotropy" if system.is_polarised else "self-consistent"]
    lacking = [s for s in system.species.values() if not (s.ion.has_spin_orbit or s.is_ghost)]
    if bare := [species.symbol for species in lacking if not species.core]:
        parts.append(f"none on {', '.join(bare)}, with all electrons")
    if scalar := [species.symbol for species in lacking if species.core]:
        parts.append(f"none in the potential of {', '.join(scalar)}")
    traced = ["exact exchange"] * system.functional.is_hybrid + ["U"] * bool(system.hubbard)
    if traced and not system.is_polarised:
        parts.append(f"approximation: {' and '.join(traced)} from the density traced over the spin")
    return "; ".join(parts)


def _group(system: System) -> str:
    used, full = system.charge_symmetry, system.full_charge_symmetry
    text = f"point group {used.point_group_symbol}, {len(used)} operations"
    text += ", half of which flip the spins" * bool(used.flips_g.any())
    if len(used) < len(full):
        return f"{text} (the k mesh keeps these of {len(full)})"
    is_a_rod = system.structure.dimension == 1 and not system.settings.no_symmetry
    if is_a_rod and (order := order_of_the_axis(system.structure)) not in (1, 2, 3, 4, 6):
        return f"{text} (a subgroup, as only axes that a lattice can have are used, and this one is {order}-fold)"
    return text


def announce_hamiltonian(hamiltonian: Hamiltonian) -> None:
    _show(hamiltonian.description)


def _show(rows: dict[str, str]) -> None:
    for name, text in rows.items():
        _log.info("%-15s %s", name, text)
