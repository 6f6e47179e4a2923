"""The choice of a k mesh, and its irreducible points under the space group and time reversal."""

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from pbcscf._types import Array
from pbcscf.errors import InputError
from pbcscf.system.kpoints.from_kpts import checked_size, mesh_from_kpts
from pbcscf.system.kpoints.from_width import mesh_from_width
from pbcscf.system.kpoints.mesh import MOST_POINTS, Mesh
from pbcscf.system.kpoints.point_lists import PointSet, rotations_that_keep, star_keys, stars_of
from pbcscf.system.structure import Structure
from pbcscf.system.symmetry.space_group import Symmetry
from pbcscf.system.symmetry.sublattice import Residues

DEFAULT_SUPERCELL_WIDTH = 35.0
"""In bohr. It gives silicon a 6×6×6 mesh, and its energy to 0.4 mHa an atom."""
_LEAST_FOR_SEVERAL_POINTS = 3.5
"""A cell whose mesh has fewer points along each axis is so large that one mean-value point samples it."""


@dataclass(frozen=True, eq=False)
class KPoints:
    """Irreducible points, as the shortest Cartesian vectors in 1/bohr. Γ is first, with no weight if off the mesh."""

    vectors: Array
    weights: Array
    real_count: int
    """The first so many are their own opposite, and have real matrices."""
    doublings: Array | None = None
    """How often the mesh is doubled around each point, if it has patches."""

    def __len__(self) -> int:
        return len(self.weights)

    def equals(self, other: "KPoints") -> bool:
        own, other = self.with_weight(), other.with_weight()
        return np.array_equal(own.vectors, other.vectors) and np.array_equal(own.weights, other.weights)

    def with_weight(self) -> "KPoints":
        if self.weights[0]:
            return self
        doublings = None if self.doublings is None else self.doublings[1:]
        return KPoints(self.vectors[1:], self.weights[1:], self.real_count - 1, doublings)


def choose_mesh(structure: Structure, kmesh: Any, kpts: Any) -> Mesh:
    """The first mesh. ground/default_mesh.py and convergence/ refine one that the user left open."""
    if kmesh is not None and kpts is not None:
        raise InputError("Both kmesh and kpts are set. Give one of them.")
    if kpts is not None:
        mesh = mesh_from_kpts(structure, kpts)
    elif kmesh is not None:
        mesh = Mesh(checked_size(kmesh))
    else:
        mesh = mesh_from_width(structure, DEFAULT_SUPERCELL_WIDTH)
    for axis in set(range(3)) - set(structure.periodic_axes):
        if mesh.size[axis] != 1:
            raise InputError(
                f"The k mesh {mesh} has {mesh.size[axis]} points along cell vector {axis + 1}, which is not periodic. "
                "Give 1 there, or make that axis periodic with pbc."
            )
    if mesh.count > MOST_POINTS:
        raise InputError(f"The k mesh {mesh} is past the limit of {MOST_POINTS:,} points. Use a coarser mesh.")
    return replace(
        mesh, shift=tuple(shift * (axis in structure.periodic_axes) for axis, shift in enumerate(mesh.shift))
    )


def _reciprocal_cell(structure: Structure) -> Array:
    return 2 * np.pi * np.linalg.pinv(structure.given_cell @ structure.lattice).T


def _listed_vectors(mesh: Mesh, structure: Structure) -> Array:
    """All points of the structure's zone that the listed ones stand for."""
    vectors = np.array(mesh.points)[:, list(structure.periodic_axes)] @ _reciprocal_cell(structure)
    return folded_onto(vectors, structure).reshape(-1, 3)


def _mesh_maps(mesh: Mesh, structure: Structure, rotations: Array) -> tuple[Array, Array]:
    """Each rotation as the map n → n M + o of mesh indices. M and o are integers where it keeps the mesh."""
    axes = list(structure.periodic_axes)
    steps = _reciprocal_cell(structure) / np.array(mesh.size)[axes, None]
    matrices = steps @ rotations.transpose(0, 2, 1) @ np.linalg.pinv(steps)
    half = np.array(mesh.shift)[axes] / 2
    return matrices, half @ matrices - half


def mesh_subgroup(mesh: Mesh, structure: Structure, symmetry: Symmetry) -> Symmetry:
    """The operations that map the mesh onto itself."""
    if mesh.points:
        return symmetry.subgroup(rotations_that_keep(_listed_vectors(mesh, structure), structure, symmetry.rotations))
    mesh, structure = mesh.on_its_own_axes(structure)
    matrices, offsets = _mesh_maps(mesh, structure, symmetry.rotations)
    maps = np.concatenate([matrices, offsets[:, None]], axis=1)
    return symmetry.subgroup((np.abs(maps - np.rint(maps)) < 1e-7).all(axis=(1, 2)))


def _distinct_indices(mesh: Mesh, structure: Structure) -> Residues:
    """The n of the mesh's points. They repeat with the structure's reciprocal lattice, which may exceed the user's."""
    size = np.array(mesh.size)[list(structure.periodic_axes)]
    return Residues(structure.given_cell[:, : structure.dimension].T * size)


def irreducible_points(mesh: Mesh, structure: Structure, symmetry: Symmetry, turns: Array | None = None) -> KPoints:
    """The irreducible k points. `symmetry` keeps the mesh, or lies within `turns`, whose images the mesh stands for."""
    if not structure.dimension:
        return KPoints(np.zeros((1, 3)), np.ones(1), 1)
    kept = symmetry if turns is None else mesh_subgroup(mesh, structure, symmetry)
    rotations = np.concatenate([kept.point_group, -kept.point_group])
    if mesh.points:
        vectors, weights = stars_of(_listed_vectors(mesh, structure), structure, rotations)
    else:
        vectors, weights = _stars_of_a_mesh(*mesh.on_its_own_axes(structure), rotations)
    if turns is not None:
        if len(turns) > len(symmetry.point_group):
            vectors, weights = (
                (vectors @ turns.swapaxes(1, 2)).reshape(-1, 3),
                np.tile(weights / len(turns), len(turns)),
            )
        keys = star_keys(vectors, structure, symmetry.point_group, 2 * math.lcm(*mesh.size) * structure.copies)
        _, leaders, stars = np.unique(keys, return_index=True, return_inverse=True)
        vectors, weights = vectors[leaders], np.bincount(stars, weights)
    return ordered_points(vectors, weights, structure)


def ordered_points(vectors: Array, weights: Array, structure: Structure, doublings: Array | None = None) -> KPoints:
    vectors = shortest_vectors(vectors, structure)
    is_gamma = np.abs(vectors).max(axis=1) < 1e-12
    vectors = np.vstack([np.zeros(3), vectors[~is_gamma]])
    weights = np.append(weights[is_gamma].sum(), weights[~is_gamma])
    is_real = np.abs(np.sin(vectors @ structure.lattice[: structure.dimension].T)).max(axis=1) < 1e-12
    order = np.argsort(~is_real, kind="stable")
    if doublings is not None:
        doublings = np.append(doublings[is_gamma].max(initial=0), doublings[~is_gamma])[order]
    return KPoints(vectors[order], weights[order], int(is_real.sum()), doublings)


def _stars_of_a_mesh(mesh: Mesh, structure: Structure, rotations: Array) -> tuple[Array, Array]:
    axes = list(structure.periodic_axes)
    size, half = np.array(mesh.size)[axes], np.array(mesh.shift)[axes] / 2
    matrices, offsets = (np.rint(part).astype(int) for part in _mesh_maps(mesh, structure, rotations))

    def image(indices: Array, g: int) -> Array:
        return distinct.places(indices @ matrices[g] + offsets[g])

    distinct = _distinct_indices(mesh, structure)
    indices = distinct.points()
    places = np.arange(len(indices))
    for g in range(len(rotations)):
        is_first = image(indices, g) >= places
        indices, places = indices[is_first], places[is_first]
    stabiliser = sum(image(indices, g) == places for g in range(len(rotations)))
    weights = len(rotations) / np.asarray(stabiliser) / (mesh.count * structure.copies)
    return (indices + half) / size @ _reciprocal_cell(structure), weights


def shortest_vectors(vectors: Array, structure: Structure) -> Array:
    """The same k points, in the first Brillouin zone."""
    periodic = structure.lattice[: structure.dimension]
    reciprocal = 2 * np.pi * np.linalg.pinv(periodic).T
    wrapped = vectors - np.rint(vectors @ periodic.T / (2 * np.pi)) @ reciprocal
    shifts = np.array(list(product((0, -1, 1), repeat=len(periodic)))) @ reciprocal
    return wrapped + shifts[np.argmin(2 * wrapped @ shifts.T + (shifts**2).sum(axis=1), axis=1)]


def owners_of(vectors: Array, mesh: Mesh, structure: Structure, symmetry: Symmetry, irreducible: Array) -> Array:
    """The irreducible point that stands for each of these points of the mesh."""
    axes = list(structure.periodic_axes)
    if not axes:
        return np.zeros(vectors.shape[:-1], dtype=int)
    rotations = np.concatenate([symmetry.point_group, -symmetry.point_group])
    if mesh.points or any(mesh.shift):
        images = (irreducible @ rotations.transpose(0, 2, 1)).reshape(-1, 3)
        return PointSet(images, structure).nearest(vectors) % len(irreducible)
    mesh, structure = mesh.on_its_own_axes(structure)
    distinct, to_fractions = _distinct_indices(mesh, structure), np.linalg.pinv(_reciprocal_cell(structure))

    def places(points: Array) -> Array:
        indices = points @ to_fractions * np.array(mesh.size)[axes]
        return distinct.places(np.rint(indices).astype(int))

    owners = np.zeros(math.prod(distinct.shape), dtype=int)
    owners[places(irreducible @ rotations.transpose(0, 2, 1))] = np.arange(len(irreducible))
    return owners[places(vectors)]


def folded_onto(vectors: Array, structure: Structure) -> Array:
    """[k, copy, 3]: the points of the structure's zone that fall on each point of the zone of the user's cell."""
    steps = _distinct_indices(Mesh((1, 1, 1)), structure).points()
    return vectors[:, None] + steps @ _reciprocal_cell(structure)


def whole_mesh(mesh: Mesh, structure: Structure, symmetry: Symmetry, irreducible: Array) -> tuple[Array, Array]:
    """All points as fractions of the user's reciprocal vectors, in ASE's order; and the irreducible point of each."""
    size, shift, axes = np.array(mesh.size), np.array(mesh.shift), list(structure.periodic_axes)
    if mesh.points:
        fractions = np.array(mesh.points)
    else:
        fractions = (np.indices(mesh.size).reshape(3, -1).T - (size - 1 + shift) // 2 + shift / 2) / size
        if mesh.axes:
            fractions[:, axes] = fractions[:, axes] @ np.rint(np.linalg.inv(mesh.axes)).T
    vectors = fractions[:, axes] @ _reciprocal_cell(structure)
    return fractions, owners_of(vectors, mesh, structure, symmetry, irreducible)


def sample_of(mesh: Mesh, structure: Structure, symmetry: Symmetry) -> KPoints:
    """About an eighth as many points as a crystal's mesh has, off Γ, for a sum that need not be good to many digits.

    A tensor that is summed over them must be averaged over the whole point group. Chains and slabs keep all their
    points, which cost little beside their grids.
    """
    if structure.dimension < 3:
        return irreducible_points(mesh, structure, symmetry).with_weight()
    count, structure = mesh.count * structure.copies, replace(structure, given_cell=np.eye(3, dtype=int))
    reciprocal = _reciprocal_cell(structure)
    lengths = np.linalg.norm(reciprocal, axis=1)
    along = lengths * np.cbrt(count / lengths.prod())
    if along.max() < _LEAST_FOR_SEVERAL_POINTS:
        return KPoints(reciprocal.sum(axis=0, keepdims=True) / 4, np.ones(1), 0)
    sample = Mesh(tuple(2 * max(round(n / 4 + 0.01), 1) for n in along.tolist()), (1, 1, 1))
    return irreducible_points(sample, structure, mesh_subgroup(sample, structure, symmetry)).with_weight()
