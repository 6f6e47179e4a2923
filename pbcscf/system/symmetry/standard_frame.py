"""The Cartesian frame in which tables give the tensors of a crystal class (IEEE standard 176).

The class and the lattice leave several frames open. The standard chooses among them by piezoelectric signs. We choose
by the structure alone, so that any cell of one crystal gives the same table.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations, product

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.geometry import minkowski_reduce

from pbcscf._types import Array
from pbcscf._units import ANGSTROM_PER_BOHR
from pbcscf.system.structure import Structure
from pbcscf.system.symmetry.dataset import dataset_of
from pbcscf.system.system import System

_SYSTEMS = {2: "triclinic", 15: "monoclinic", 74: "orthorhombic", 142: "tetragonal", 194: "hexagonal", 230: "cubic"}
"""By their last space group. The trigonal classes count as hexagonal."""
_SAME_LENGTH = 1e-5  # relative: lengths this close are a tie, so that rounding does not choose the frame
_PROBE = np.array([0.37, 0.21, 0.905])
"""A direction in general position, near Z and within the first octant."""
_TWOFOLD_X = np.diag([1.0, -1, -1])
_ABOUT_X = {"-42m": _TWOFOLD_X, "32": _TWOFOLD_X, "-3m": _TWOFOLD_X, "-6m2": _TWOFOLD_X, "3m": -_TWOFOLD_X}


@dataclass(frozen=True, eq=False)
class StandardFrame:
    point_group: str
    crystal_system: str
    axes: Array
    """The rows are X, Y and Z in the frame of the input."""
    rotations: Array
    """The point group, in this frame."""

    @property
    def optic_axes(self) -> int:
        return optic_axes_of(self.point_group)


def optic_axes_of(point_group: str) -> int:
    """0 in a cubic class, whose symbol has a 3 in second place; 1 with any other axis of higher order; else 2."""
    return 0 if "3" in point_group.lstrip("-")[1:] else 1 if set(point_group) & set("346") else 2


def _frame(z: Array, towards_x: Array) -> Array:
    y = np.cross(z, towards_x)
    axes = np.array([np.cross(y, z), y, z])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _shortest(vectors: Array) -> Array:
    lengths = np.linalg.norm(vectors, axis=1)
    return vectors[lengths < lengths.min() * (1 + _SAME_LENGTH)]


def _short_vectors(cell: Array, periodic: list[bool]) -> Array:
    reduced = np.array(minkowski_reduce(cell, periodic)[0])[periodic]
    return np.array([steps for steps in product((0, 1, -1), repeat=len(reduced)) if any(steps)]) @ reduced


def _z_and_x(crystal_system: str, point_group: str, cell: Array, rotations: Array) -> Iterator[tuple[Array, Array]]:
    """Candidates for Z and X, up to their signs. `cell` is the conventional one, with a unique axis b or c."""
    a, b, c = cell
    if crystal_system == "triclinic":
        vectors = _short_vectors(cell, [True, True, True])
        for z in _shortest(vectors):
            yield from ((z, x) for x in _shortest(vectors[np.linalg.norm(np.cross(vectors, z), axis=1) > 1e-6]))
    elif crystal_system == "monoclinic":
        yield from ((z, np.cross(b, z)) for z in _shortest(_short_vectors(cell, [True, False, True])))
    elif crystal_system in ("orthorhombic", "cubic"):
        for x, y, z in permutations(cell):
            is_polar = np.allclose(rotations @ z, z, atol=1e-2 * np.linalg.norm(z))
            lengths = np.linalg.norm([x, y] if point_group == "mm2" else [z, x, y], axis=1)
            if (np.diff(lengths) > -_SAME_LENGTH * lengths[0]).all() and (is_polar or point_group != "mm2"):
                yield z, x
    else:
        along = [a, b] if crystal_system == "tetragonal" else [a, b, a + b]
        between = [a + b, a - b] if crystal_system == "tetragonal" else [np.cross(c, x) for x in along]
        yield from ((c, x) for x in along + between * (point_group in _ABOUT_X))


def _scores(structure: Structure, frames: list[Array]) -> Array:
    """How much nuclear charge lies close to an atom of the largest element, in the direction of the probe.

    So a bond points from that atom along [111] in zincblende, and along +Z in wurtzite, as is usual.
    """
    numbers = np.array([atomic_numbers[symbol] for symbol in structure.elements])
    largest, scores = max(numbers, key=lambda number: (covalent_radii[number], number)), []
    for position in structure.positions[numbers == largest]:
        sites, _, vectors = structure.sites_near(position, 25.0)
        distances = np.maximum(np.linalg.norm(vectors, axis=1), 1e-3)
        weights = numbers[sites] * np.exp(-1.5 * distances) * (distances > 1e-3)
        scores.append(np.exp(6 * (_PROBE @ np.array(frames)) @ (vectors.T / distances)) @ weights)
    return np.max(scores, axis=0)


def standard_frame(system: System) -> StandardFrame:
    """The standard frame of a crystal. It follows the structure, whichever symmetry the calculation uses."""
    structure, tolerance = system.structure, system.settings.symmetry_tolerance / ANGSTROM_PER_BOHR
    found, operations = dataset_of(structure, system.full_charge_symmetry, structure.lattice, tolerance)
    crystal_system, point_group = _SYSTEMS[min(n for n in _SYSTEMS if n >= found.number)], found.pointgroup.strip()
    # A supercell may lack some of the rotations, but the conventional cell has all.
    cell = np.linalg.inv(found.transformation_matrix).T @ structure.lattice
    turns = np.unique(operations["rotations"], axis=0)
    rotations = cell.T @ turns @ np.linalg.inv(cell.T)
    choices = _z_and_x(crystal_system, point_group, cell, rotations)
    frames = [_frame(up * z, ahead * x) for z, x in choices for up, ahead in product((1, -1), repeat=2)]
    if point_group in _ABOUT_X:
        wanted = _ABOUT_X[point_group]
        frames = [f for f in frames if np.abs(f @ rotations @ f.T - wanted).max(axis=(1, 2)).min() < 0.05]
    scores = _scores(structure, frames)
    # Of equivalent frames, the one nearest to that of the input.
    axes = max((f for f, score in zip(frames, scores, strict=True) if score > (1 - 1e-7) * scores.max()), key=np.trace)
    return StandardFrame(point_group, crystal_system, axes, axes @ rotations @ axes.T)
