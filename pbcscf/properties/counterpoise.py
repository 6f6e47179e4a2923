"""The interaction of two parts of a structure, by the method of Boys and Bernardi (doi:10.1080/00268977000101561)."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ase import Atoms

from pbcscf.errors import InputError
from pbcscf.formats.build_system import build_system
from pbcscf.ground.scf import solve_scf
from pbcscf.ground.solution import Solution
from pbcscf.response.dielectric_hybrid import solved_state
from pbcscf.system.settings import Settings, checked_atoms
from pbcscf.system.system import System

_log = logging.getLogger(__name__)
_OWN_OPTIONS = ("charge", "spin", "rohf", "smearing", "guess", "solver", "stability", "max_cycles")
"""What a part may have of its own. All else must be the same, or the errors would not cancel."""


class Energies(NamedTuple):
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
    if settings.spin and not all("spin" in own for own in parts):
        raise InputError('Give the spin of each part too, as in parts=({"spin": 1}, {"spin": 0}).')
    shared: dict[str, Any] = {"charge": 0, "spin": None, "checkpoint": None, "restart": None}
    found = [replace(settings, **{**shared, **own}) for own in parts]
    if sum(own.charge for own in found) != settings.charge:
        raise InputError(
            f'The charges of the parts must add up to {settings.charge}. Give them as in parts=({{"charge": 1}}, {{}}).'
        )
    return found


def _energy(system: System, whole: System) -> float:
    """With the mesh, the functional and the added functions of the whole."""
    system = replace(system, mesh=whole.mesh, functional=whole.functional, rooms=whole.rooms)
    state = solve_scf(system.at_level(whole.level) if whole.level else system)
    return state.copies * state.energy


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
        systems += [build_system(part, own), build_system(atoms, replace(own, ghosts=others))]
    if system.has_lattice_exchange and system.exchange_fit == "cells":
        _log.warning(
            "The fit of exchange by cells changes with the ghosts, by as much as a superposition error. "
            "For these energies set exchange_fit to pairs."
        )
    whole, energies = solved_state(system), []
    for index, part_system in enumerate(systems):
        _log.info("\n%s, %s.", ("The fragment", "The other atoms")[index // 2], ("alone", "with ghosts")[index % 2])
        energies.append(_energy(part_system, whole.given))
    return Energies(whole, tuple(energies[::2]), tuple(energies[1::2]))
