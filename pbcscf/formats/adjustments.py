"""The changes to the atoms that options ask for. Lengths are in Å."""

import logging
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from ase import Atoms

from pbcscf._types import Array
from pbcscf._units import ANGSTROM_PER_BOHR
from pbcscf.errors import InputError
from pbcscf.system.structure import Structure

_log = logging.getLogger(__name__)
NEUTRON_BONDS = {"B": 1.18, "C": 1.083, "N": 1.009, "O": 0.983}
"""The usual lengths of bonds to hydrogen, as neutron diffraction gives them."""
_STRETCHED = 0.1
"""A bond so much longer is that of a shared proton, and is left as it is."""
_LEAST_VACUUM = 3.0  # a narrower gap may lie within the structure, so atoms are not joined across the face


def neighbours(atoms: Atoms, chosen: Iterable[int], reach: float) -> Iterator[tuple[int, Array, Array]]:
    """Each chosen atom, with the others and their images within reach, and the vectors to those."""
    structure = Structure.from_atoms(atoms)
    for atom in chosen:
        others, _, vectors = structure.sites_near(structure.positions[atom], reach / ANGSTROM_PER_BOHR)
        is_apart = np.linalg.norm(vectors, axis=1) > 1e-6
        yield atom, others[is_apart], vectors[is_apart] * ANGSTROM_PER_BOHR


def hydrogen_bonds(atoms: Atoms, most: int | None = None) -> dict[int, tuple[str, Array]]:
    """For each H whose nearest atom is among NEUTRON_BONDS: that element, and the vector from it."""
    bonds, hydrogens = {}, np.flatnonzero(atoms.numbers == 1)[:most].tolist()
    for atom, others, vectors in neighbours(atoms, hydrogens, max(NEUTRON_BONDS.values()) + _STRETCHED):
        for nearest in np.argsort(lengths := np.linalg.norm(vectors, axis=1))[:1]:
            if lengths[nearest] < NEUTRON_BONDS.get(symbol := atoms.symbols[others[nearest]], 0) + _STRETCHED:
                bonds[atom] = symbol, -vectors[nearest]
    return bonds


def normalise_hydrogens(atoms: Atoms) -> None:
    for atom, (symbol, vector) in (bonds := hydrogen_bonds(atoms)).items():
        atoms.positions[atom] += vector * (NEUTRON_BONDS[symbol] / np.linalg.norm(vector) - 1)
    _log.info("%d bonds to hydrogen were set to the lengths that neutrons give.", len(bonds))


def set_named_masses(atoms: Atoms, masses: Mapping[str | int, float]) -> None:
    """That of an atom counts for more than that of its element."""
    values = atoms.get_masses()
    for key in sorted(masses, key=lambda key: isinstance(key, int)):
        chosen = np.arange(len(atoms)) == key if isinstance(key, int) else atoms.symbols == key
        if not chosen.any():
            raise InputError(f"masses names {key}, which is not among the {len(atoms)} atoms. They count from 0.")
        values[chosen] = masses[key]
    atoms.set_masses(values)


def widest_gap(atoms: Atoms, axis: int) -> tuple[float, Array]:
    """Between the planes of atoms across a cell vector: its width, and the steps that take it to the cell's face."""
    dual = np.linalg.pinv(atoms.cell.array)[:, axis]
    ordered = np.sort((fractions := atoms.positions @ dual) % 1)
    gaps = np.diff(ordered, append=ordered[0] + 1)
    steps = -np.floor(fractions - ordered[gaps.argmax()] - gaps.max() / 2)
    return float(gaps.max() / np.linalg.norm(dual)), steps - np.median(steps).round()


def steps_that_join(atoms: Atoms, axis: int) -> Array:
    """Whole cell vectors for each atom; none unless the vacuum lies between the atoms and not around them."""
    if not atoms.cell[axis].any():
        return np.zeros(len(atoms))
    (width, steps), dual = widest_gap(atoms, axis), np.linalg.pinv(atoms.cell.array)[:, axis]
    around = (1 - np.ptp(atoms.positions @ dual)) / np.linalg.norm(dual)
    return steps * (width > max(_LEAST_VACUUM, around + 0.5))


def join(atoms: Atoms, axes: Array) -> None:
    """Across the faces of these cell vectors, which were periodic."""
    for axis in axes:
        if (steps := steps_that_join(atoms, axis)).any():
            atoms.positions += np.outer(steps, atoms.cell[axis])
            _log.info("The atoms were cut by the face of cell vector %d, and have been joined.", axis + 1)
