"""What a structure must satisfy before any calculation. Lengths are in Å, as in ASE."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice, product

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.geometry import minkowski_reduce

from pbcscf._types import Array
from pbcscf.errors import InputError

MAX_ATOMS = 10_000  # bounds the work of reading and checking a structure, before its memory is estimated
MIN_DISTANCE = 0.4
"""In Å: about half the shortest bond, that of H₂."""
MAX_LENGTH = 1e6  # in Å: beyond any real structure, and small enough to wrap and bin without losing the digits
OCCUPANCY_TOLERANCE = 1e-3  # an occupancy this near 1 is a rounded 1

_ITEMS_NAMED = 5  # keeps a message short
_ORDINALS = ("first", "second", "third")


def check_atoms(atoms: Atoms) -> None:
    """Raise InputError unless the atoms describe a structure that can be calculated."""
    if not isinstance(atoms, Atoms):
        raise InputError(
            f"The structure must be an ase.Atoms object, not {type(atoms).__name__}. Read a file with ase.io.read."
        )
    if len(atoms) == 0:
        raise InputError("The structure has no atoms. Add at least one.")
    if len(atoms) > MAX_ATOMS:
        raise InputError(f"The structure has {len(atoms)} atoms, and the limit is {MAX_ATOMS}. Use a smaller cell.")
    _check_elements(atoms)
    _check_positions(atoms)
    _check_occupancies(atoms)
    lattice = _reduced_lattice(atoms)
    if overlaps := _listed(_overlaps(atoms, lattice)):
        raise InputError(
            f"Atoms overlap (closer than {MIN_DISTANCE} Å): {overlaps}. "
            "Remove the duplicates, and check that the coordinates are in Å."
        )


def has_overlaps(atoms: Atoms) -> bool:
    return next(_overlaps(atoms, _reduced_lattice(atoms)), None) is not None


def _listed(items: Iterable[str]) -> str:
    first = list(islice(items, _ITEMS_NAMED + 1))
    return "; ".join(first[:_ITEMS_NAMED]) + ("; and more" if len(first) > _ITEMS_NAMED else "")


def _atom_name(atoms: Atoms, index: int) -> str:
    return f"{index + 1} ({chemical_symbols[atoms.numbers[index]]})"


def _check_elements(atoms: Atoms) -> None:
    dummies = np.flatnonzero((atoms.numbers < 1) | (atoms.numbers >= len(chemical_symbols)))
    if names := _listed(f"atom {index + 1}" for index in dummies):
        raise InputError(f"Dummy atoms (X) are not supported: {names}. Remove them or give them an element.")


def _check_positions(atoms: Atoms) -> None:
    unusable = np.flatnonzero(~(np.abs(atoms.positions) < MAX_LENGTH).all(axis=1)).tolist()
    if names := _listed(f"atom {_atom_name(atoms, index)}" for index in unusable):
        raise InputError(f"Coordinates are not finite, or lie beyond {MAX_LENGTH:.0e} Å: {names}. Correct them.")


def _check_occupancies(atoms: Atoms) -> None:
    if names := _listed(_partial_sites(atoms)):
        raise InputError(
            f"Sites are partly occupied or shared: {names}. Build an ordered cell with one whole atom on each site."
        )


def _partial_sites(atoms: Atoms) -> Iterator[str]:
    # ASE merges the sites of a CIF that coincide: one atom remains, and only this table shows the others.
    table = atoms.info.get("occupancy")
    for site, shares in table.items() if isinstance(table, Mapping) else ():
        known = {symbol: 1.0 if share in ("?", ".") else float(share) for symbol, share in shares.items()}
        if len(known) > 1 or not all(abs(share - 1) <= OCCUPANCY_TOLERANCE for share in known.values()):
            content = ", ".join(f"{symbol} {share:g}" for symbol, share in known.items())
            yield f"site {int(site) + 1} ({content})"
    # The PDB format has an occupancy for each atom. Programs that do not use the column fill it with zeros.
    shares = atoms.arrays.get("occupancy", np.zeros(len(atoms)))
    for index in np.flatnonzero((shares != 0) & (np.abs(shares - 1) > OCCUPANCY_TOLERANCE)):
        yield f"site {index + 1} ({atoms.symbols[index]} {shares[index]:g})"


def _reduced_lattice(atoms: Atoms) -> Array:
    """The shortest vectors that span the periodic lattice, one row for each periodic axis."""
    cure = "Give a cell vector for each periodic axis, or make the axis non-periodic (pbc)."
    for axis in np.flatnonzero(atoms.pbc):
        vector = atoms.cell.array[axis]
        if not (np.abs(vector) < MAX_LENGTH).all():
            raise InputError(f"The {_ORDINALS[axis]} cell vector is not finite, or beyond {MAX_LENGTH:.0e} Å. {cure}")
        if np.linalg.norm(vector) < 1e-8:
            raise InputError(f"The {_ORDINALS[axis]} axis is periodic, but its cell vector is missing or zero. {cure}")
    vectors = atoms.cell.array[atoms.pbc]
    if len(vectors) > 1:
        directions = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
        if np.linalg.svd(directions, compute_uv=False).min() < 1e-7:
            shape = "coplanar" if len(vectors) == 3 else "parallel"
            raise InputError(f"The periodic cell vectors are {shape}. Give vectors that are linearly independent.")
        padded = np.vstack([vectors, _perpendicular_axes(vectors)])
        vectors = np.array(minkowski_reduce(padded, np.arange(3) < len(vectors))[0])[: len(vectors)]
    if len(vectors) and (shortest := np.linalg.norm(vectors, axis=1).min()) < MIN_DISTANCE:
        raise InputError(
            f"Atom {_atom_name(atoms, 0)} overlaps its own periodic image, {shortest:.3f} Å away. "
            "Check that the cell vectors are in Å and not nearly coplanar."
        )
    return vectors


def _perpendicular_axes(vectors: Array) -> Array:
    return np.linalg.svd(vectors)[2][len(vectors) :] if len(vectors) else np.eye(3)


def _overlaps(atoms: Atoms, lattice: Array) -> Iterator[str]:
    """Describe each pair that is too close. Atoms are put into bins, so the work grows with their number only."""
    dual = np.linalg.pinv(lattice) if len(lattice) else np.zeros((3, 0))
    fractions = (atoms.positions @ dual) % 1.0
    wrapped = atoms.positions + (fractions - atoms.positions @ dual) @ lattice
    # Only images within this fraction of the cell's faces can come close to an atom inside it.
    margins = MIN_DISTANCE * np.linalg.norm(dual, axis=0)
    bins: dict[tuple[int, ...], list[tuple[int, Array]]] = {}
    for shift in product(*(range(-reach, reach + 1) for reach in np.ceil(margins).astype(int))):
        near = np.flatnonzero((np.abs(fractions + shift - 0.5) <= 0.5 + margins).all(axis=1))
        images = wrapped[near] + np.array(shift) @ lattice
        for index, image, key in zip(near.tolist(), images, _bin_indices(images), strict=True):
            bins.setdefault(tuple(key), []).append((index, image))
    steps = list(product((-1, 0, 1), repeat=3))
    for index, (x, y, z) in enumerate(_bin_indices(wrapped)):
        distances: dict[int, float] = {}
        for dx, dy, dz in steps:
            for other, image in bins.get((x + dx, y + dy, z + dz), ()):
                if other > index and (distance := math.dist(image, wrapped[index])) < MIN_DISTANCE:
                    distances[other] = min(distance, distances.get(other, distance))
        for other, distance in sorted(distances.items()):
            is_direct = math.dist(atoms.positions[index], atoms.positions[other]) < distance + 1e-6
            route = "" if is_direct else " through a cell boundary"
            yield f"atoms {_atom_name(atoms, index)} and {_atom_name(atoms, other)} are {distance:.3f} Å apart{route}"


def _bin_indices(positions: Array) -> list[list[int]]:
    return np.floor(positions / MIN_DISTANCE).astype(int).tolist()
