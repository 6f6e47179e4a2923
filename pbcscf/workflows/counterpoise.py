"""The interaction of two parts of a structure, by the method of Boys and Bernardi (doi:10.1080/00268977000101561)."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.data import covalent_radii, ground_state_magnetic_moments

from pbcscf._units import EV_PER_HARTREE
from pbcscf.errors import InputError
from pbcscf.formats.build_system import build_system
from pbcscf.ground.moments import mulliken_populations
from pbcscf.ground.scf import solve_scf
from pbcscf.ground.solution import Solution
from pbcscf.runtime.warnings import warn
from pbcscf.system.settings import Settings, checked_atoms
from pbcscf.system.system import System
from pbcscf.workflows.ground_state import solve_ground_state

_log = logging.getLogger(__name__)
_OWN_OPTIONS = ("charge", "spin", "rohf", "smearing", "guess", "solver", "stability", "max_cycles")
"""What a part may have of its own. All else must be the same, or the errors would not cancel."""
_NAMES = ("fragment", "rest")
_BOND_SLACK = 0.6
"""In Å: atoms count as bonded up to this far beyond the sum of their covalent radii, as a bond may be stretched."""
_SAME_SPIN = 0.2
"""If ghosts change a part's moment or ⟨S²⟩ by more, it is taken to be in another state."""


class Energies(NamedTuple):
    """The state of the whole, and the energies in Ha of both parts: in their own basis, and in that of the whole."""

    whole: Solution
    alone: tuple[float, ...]
    with_ghosts: tuple[float, ...]


def _part_settings(settings: Settings, parts: Sequence[Mapping[str, Any]]) -> list[Settings]:
    if not isinstance(parts, Sequence) or len(parts) != 2 or not all(isinstance(own, Mapping) for own in parts):
        raise InputError("parts takes two dictionaries of options: for the fragment, and for the other atoms.")
    if others := [name for own in parts for name in own if name not in _OWN_OPTIONS]:
        raise InputError(f"Both parts must share {others[0]!r}. Of its own a part may have {', '.join(_OWN_OPTIONS)}.")
    if settings.ghosts or settings.primitive:
        raise InputError(
            "A counterpoise correction places the ghosts itself, in the cell as given. Drop ghosts and primitive."
        )
    if settings.spin and not any("spin" in own for own in parts):
        raise InputError('Give the spin of each part too, as in parts=({"spin": 1}, {"spin": 0}).')
    shared: dict[str, Any] = {"charge": 0, "spin": None, "checkpoint": None, "restart": None}
    found = [settings.changed(**{**shared, **own}) for own in parts]
    if sum(own.charge for own in found) != settings.charge:
        raise InputError(
            f'The charges of the parts must add up to {settings.charge}. Give them as in parts=({{"charge": 1}}, {{}}).'
        )
    return found


class _Part(NamedTuple):
    """What is kept of a part's state. The energies are in Ha."""

    energy: float
    free_energy: float
    spin: tuple[float, float]
    """The moment and ⟨S²⟩."""


def _count_of_pieces(atoms: Atoms) -> int:
    from ase.neighborlist import neighbor_list  # these are slow to import
    from scipy.sparse import coo_array, csgraph

    bonds = neighbor_list("ij", atoms, covalent_radii[atoms.numbers] + _BOND_SLACK / 2)
    return int(csgraph.connected_components(coo_array((np.ones(len(bonds[0])), bonds), shape=(len(atoms),) * 2))[0])


def _is_molecular(atoms: Atoms) -> bool:
    """A supercell holds as many more molecules, but not more chains, sheets or crystals."""
    return _count_of_pieces(atoms.repeat(1 + atoms.pbc)) == 2 ** atoms.pbc.sum() * _count_of_pieces(atoms)


def _may_lack_its_spin(state: Solution) -> bool:
    """A part inherits no spin from the whole, and breaking a bond often leaves a radical."""
    system = state.given
    if system.settings.spin is not None or system.settings.ghosts or (system.has_free_moment and state.smearing):
        return False
    unpaired = system.electrons_s[0] - system.electrons_s[-1]
    is_an_atom = len(system.atoms) == 1 and not system.settings.charge
    breaks_hunds_rule = is_an_atom and unpaired != ground_state_magnetic_moments[system.atoms.numbers[0]]
    is_half_filled = not system.is_polarised and state.is_partly_filled
    return (breaks_hunds_rule or is_half_filled) and _is_molecular(system.atoms)


def _solved(system: System, whole: System, name: str) -> _Part:
    """Solves one part, with the mesh, the functional and the added functions of the whole."""
    _log.info("\nThe %s, %s.", name, "with ghosts" if system.settings.ghosts else "alone")
    system = replace(system, mesh=whole.mesh, functional=whole.functional, void_radii=whole.void_radii)
    state = solve_scf(system.at_completion(whole.completion) if whole.completion else system)
    if _may_lack_its_spin(state):
        warn(
            "missing-spin",
            "The %s, %s, seems to be a radical that lacks its spin, which would make the bond far too strong. "
            'Give its unpaired electrons in parts, as in parts=({"spin": 1}, {}).',
            *(name, system.atoms.get_chemical_formula()),
        )
    counts_s = mulliken_populations(state).sum(axis=(1, 2))
    spin = float(counts_s[0] - counts_s[-1]), state.spin_squared or 0.0
    return _Part(state.copies * state.energy, state.copies * state.free_energy, spin)


def _check_the_same_state(alone: _Part, with_ghosts: _Part, tolerance: float, name: str) -> None:
    """Added functions can only lower the free energy of a state."""
    if (rise := with_ghosts.free_energy - alone.free_energy) > tolerance:
        sign = f"raise its energy by {rise * EV_PER_HARTREE:.2g} eV"
    elif any(abs(one - other) > _SAME_SPIN for one, other in zip(alone.spin, with_ghosts.spin, strict=True)):
        sign = "change its spin"
    else:
        return
    warn(
        "counterpoise-states",
        "Two different states were found for the %s: the ghosts %s. So the superposition error is not to be trusted. "
        "Give the spin in parts, and for a molecule set stability.",
        *(name, sign),
    )


def counterpoise_energies(
    atoms: Atoms, fragment: Sequence[int], settings: Settings, parts: Sequence[Mapping[str, Any]]
) -> Energies:
    system, own_settings = build_system(atoms, settings), _part_settings(settings, parts)
    first = checked_atoms("fragment", fragment, len(atoms))
    second = tuple(atom for atom in range(len(atoms)) if atom not in first)
    if not (first and second):
        raise InputError("The fragment must hold some of the atoms, but not all.")
    systems = []
    for kept, others, own in zip((first, second), (second, first), own_settings, strict=True):
        part = atoms[list(kept)]
        own = replace(own, hubbard={s: shell for s, shell in (own.hubbard or {}).items() if s in part.symbols})
        systems.append((build_system(part, own), build_system(atoms, replace(own, ghosts=others))))
    if system.has_lattice_exchange and system.exchange_fit == "cells":
        warn(
            "exchange-error",
            "The fit of exchange by cells changes with the ghosts, by as much as a superposition error. "
            "For these energies set exchange_fit to pairs.",
        )
    whole, energies = solve_ground_state(system), []
    for name, both in zip(_NAMES, systems, strict=True):
        alone, with_ghosts = (_solved(each, whole.given, name) for each in both)
        _check_the_same_state(alone, with_ghosts, 2 * settings.precision * len(atoms), name)
        energies.append((alone.energy, with_ghosts.energy))
    return Energies(whole, *zip(*energies, strict=True))
