"""The space group, layer group or rod group of a structure, from spglib."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import spglib

from pbcscf._types import Array
from pbcscf._units import ANGSTROM_PER_BOHR
from pbcscf.runtime.warnings import warn
from pbcscf.system.structure import Structure
from pbcscf.system.symmetry.nearest import nearest_points
from pbcscf.system.tensors import representation

TOLERANCE = 1e-3 / ANGSTROM_PER_BOHR
"""In bohr. The default: wide enough for fractional coordinates with four decimals."""
_MOST_CHAIN_FRAMES = 24  # bounds the search on a wide tube: each frame is a call of spglib


@dataclass(frozen=True, eq=False)
class Symmetry:
    """Operations r → R r + t. The identity is the first.

    Operation g takes atom a to atom `images_ga[g, a]` in the cell `cells_ga[g, a]`.
    """

    lattice_rotations: Array
    """R as the integer matrix W that acts on fractional coordinates."""
    translations: Array
    rotations: Array
    images_ga: Array
    cells_ga: Array
    flips_g: Array
    """Whether it also exchanges the two spins, as between the sublattices of an antiferromagnet."""

    @classmethod
    def trivial(cls, structure: Structure) -> "Symmetry":
        count = len(structure.symbols)
        identity, atoms = np.eye(3, dtype=int)[None], (np.arange(count)[None], np.zeros((1, count, 3), int))
        return cls(identity, np.zeros((1, 3)), np.eye(3)[None], *atoms, np.zeros(1, bool))

    def __len__(self) -> int:
        return len(self.rotations)

    def subgroup(self, keep_g: Array) -> "Symmetry":
        return Symmetry(*(getattr(self, entry.name)[keep_g] for entry in fields(self)))

    @cached_property
    def keeping_the_spins(self) -> "Symmetry":
        return self.subgroup(~self.flips_g)

    def representation(self, rank: int) -> Array:
        return representation(self.rotations, rank)

    @cached_property
    def coset_leaders(self) -> Array:
        """One operation for each distinct rotation."""
        return np.sort(np.unique(self.lattice_rotations, axis=0, return_index=True)[1])

    @property
    def point_group(self) -> Array:
        return self.rotations[self.coset_leaders]

    @property
    def pure_translations(self) -> Array:
        return self.translations[(self.lattice_rotations == np.eye(3)).all(axis=(1, 2))]

    @property
    def point_group_symbol(self) -> str:
        found = None
        with warnings.catch_warnings(), suppress(Exception):
            warnings.simplefilter("ignore")
            found = spglib.get_pointgroup(self.lattice_rotations[self.coset_leaders])
        return found[0].strip() if found else "?"


def atom_kinds(structure: Structure, with_signs: bool = True) -> Array:
    """Atoms are equivalent only if their initial moments agree too."""
    moments = structure.moments if with_signs else np.abs(structure.moments)
    labels = [f"{s} {round(m, 3) + 0.0}" for s, m in zip(structure.symbols, moments, strict=True)]
    return np.unique(labels, return_inverse=True)[1]


def find_symmetry(structure: Structure, tolerance: float = TOLERANCE) -> tuple[Structure, Symmetry]:
    """The operations of a periodic structure, and the structure adjusted so that they hold exactly."""
    exact, symmetry, moved = symmetrised(structure, tolerance)
    if moved > 5e-5:
        warn(
            "atoms-moved",
            "Atoms and cell vectors were moved by up to %.1e Å to make the symmetry exact; no_symmetry keeps them.",
            moved * ANGSTROM_PER_BOHR,
        )
    return exact, symmetry


def symmetrised(structure: Structure, tolerance: float) -> tuple[Structure, Symmetry, float]:
    """As `find_symmetry`, with the longest move, in bohr, in place of a warning."""
    if structure.dimension == 0:
        return structure, Symmetry.trivial(structure), 0.0
    frames = [structure, *(_chain_frames(structure) if structure.dimension == 1 else [])]
    framed, symmetry = max(
        ((frame, _operations(frame, tolerance)) for frame in frames), key=lambda found: len(found[1])
    )
    exact, symmetry = idealised(framed, symmetry)
    # Averaging over some operations can bring others within the tolerance, and any later search would find those.
    while _longest_move(framed, exact) > tolerance / 100 and len(more := _operations(exact, tolerance)) > len(symmetry):
        exact, symmetry = idealised(exact, more)
    return exact, symmetry, _longest_move(framed, exact)


def _longest_move(old: Structure, new: Structure) -> float:
    return max(np.abs(new.positions - old.positions).max(), np.abs(new.lattice - old.lattice).max())


def _chain_frames(structure: Structure) -> list[Structure]:
    """Square and hexagonal frames across a chain, turned to each line that could hold a mirror or a twofold axis."""
    across = structure.lattice[1:]
    points = (structure.positions - structure.positions.mean(axis=0)) @ across.T @ [1, 1j]
    radii, kinds = np.abs(points), atom_kinds(structure)
    outermost = np.argmax(radii > radii.max() - TOLERANCE)
    partners = points[(kinds == kinds[outermost]) & (np.abs(radii - radii[outermost]) < 2 * TOLERANCE)]
    bisectors = np.angle(points[outermost]) + np.angle(partners * points[outermost].conj()) / 2
    frames = []
    for opening in (np.pi / 2, 2 * np.pi / 3):
        for angle in bisectors[: _MOST_CHAIN_FRAMES if radii.max() > TOLERANCE else 1]:
            angles = np.array([angle, angle + opening])
            lattice = np.vstack([structure.lattice[0], np.column_stack([np.cos(angles), np.sin(angles)]) @ across])
            frames.append(replace(structure, lattice=lattice))
    return frames[:1] if radii.max() <= TOLERANCE else frames


def _operations(structure: Structure, tolerance: float) -> Symmetry:
    dimension = structure.dimension
    # spglib knows three periodic axes. The others get a length that no periodic vector has.
    size = np.ptp(structure.positions, axis=0).sum() + np.abs(structure.lattice[:dimension]).sum()
    box = structure.lattice * np.where(np.arange(3) < dimension, 1, np.pi * size)[:, None]
    fractional = structure.positions @ np.linalg.inv(box)
    found, kinds = None, atom_kinds(structure, with_signs=False)
    # spglib returns None or raises, as other packages have set it.
    with warnings.catch_warnings(), suppress(Exception):
        warnings.simplefilter("ignore")
        found = spglib.get_symmetry((box, fractional, kinds), symprec=tolerance)  # type: ignore[arg-type]
    if found is None:
        return Symmetry.trivial(structure)
    rotations, translations = found["rotations"].astype(int), found["translations"]
    mixes_axes = rotations[:, :dimension, dimension:].any(axis=(1, 2))
    mixes_axes |= rotations[:, dimension:, :dimension].any(axis=(1, 2))
    rotations, translations = rotations[~mixes_axes], translations[~mixes_axes]
    moved = fractional @ rotations.transpose(0, 2, 1) + translations[:, None]
    images = nearest_points(fractional, moved, periodic=True)[1]
    cells = np.rint(moved - fractional[images]).astype(int)
    cells[..., dimension:] = 0
    signs = np.sign(structure.moments.round(3))
    keeps, flips = (signs[images] == signs).all(axis=1), (signs[images] == -signs).all(axis=1) & signs.any()
    symmetry = Symmetry(rotations, translations @ box, _cartesian(rotations, structure.lattice), images, cells, flips)
    is_identity = (rotations == np.eye(3)).all(axis=(1, 2)) & (images == np.arange(len(fractional))).all(axis=1)
    order = np.argsort(~is_identity, kind="stable")
    return symmetry.subgroup(order[(keeps | flips)[order]])


def _cartesian(lattice_rotations: Array, lattice: Array) -> Array:
    return lattice.T @ lattice_rotations @ np.linalg.inv(lattice.T)


def idealised(structure: Structure, symmetry: Symmetry) -> tuple[Structure, Symmetry]:
    """Averages the metric and the positions over the group. The strain is symmetric, so the frame does not turn."""
    values, axes = np.linalg.eigh(np.mean(symmetry.rotations.transpose(0, 2, 1) @ symmetry.rotations, axis=0))
    lattice = structure.lattice @ (axes * np.sqrt(values)) @ axes.T
    rotations, images, cells = symmetry.lattice_rotations, symmetry.images_ga, symmetry.cells_ga
    turned = structure.fractional @ rotations.transpose(0, 2, 1) - cells
    translations = structure.fractional.mean(axis=0) - turned.mean(axis=1)
    fractional = np.zeros_like(structure.positions)
    np.add.at(fractional, images, (turned + translations[:, None]) / len(symmetry))
    return (
        replace(structure, positions=fractional @ lattice, lattice=lattice),
        replace(symmetry, translations=translations @ lattice, rotations=_cartesian(rotations, lattice)),
    )
