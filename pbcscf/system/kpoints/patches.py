"""A k mesh with nested patches, each twice as dense as the last, around the points where an integrand peaks.

Smooth windows 1 ≥ W₁ ≥ W₂ ≥ … split the integrand, and the mesh that is doubled l times sums its share W_l − W_{l+1}.
Each share is smooth on the scale of its mesh, so the sum converges as fast as that on a uniform mesh. Cells that are
split one by one would leave an error of second order in the step at each border.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from ase.geometry import minkowski_reduce

from pbcscf._types import Array
from pbcscf.system.kpoints.irreducible import KPoints, Mesh, ordered_points, shortest_vectors
from pbcscf.system.kpoints.point_lists import PointSet, star_keys
from pbcscf.system.structure import Structure

_RADII = (2.7, 3.0, 3.5)
"""Of the windows, in steps of the mesh around them. The inner ones hold more of a higher tensor, and so are wider."""
_WIDER = {1: 3.0, 2: 1.7, 3: 1.0}
"""A factor on those by dimension. A wider window errs less, and in a slab or a chain it costs few points."""


class Patch(NamedTuple):
    centres: Array
    """[image, 3], in 1/bohr."""
    depth: int
    """How often the mesh is doubled at the centre."""


def _reduced(vectors: Array, structure: Structure) -> Array:
    whole = np.vstack([vectors, structure.lattice[structure.dimension :]])
    return np.array(minkowski_reduce(whole, np.arange(3) < structure.dimension)[0])[: structure.dimension]


def mesh_step(mesh: Mesh, structure: Structure) -> float:
    """In 1/bohr: the widest distance between planes of mesh points."""
    supercell = Mesh(mesh.size, axes=mesh.axes).supercell(structure)
    return 2 * np.pi / float(np.linalg.norm(_reduced(supercell, structure), axis=1).min())


def distances_to(vectors_k: Array, centres: Array, structure: Structure) -> Array:
    """[k]: to the nearest of the centres, in any zone."""
    offsets = shortest_vectors((vectors_k[:, None] - centres).reshape(-1, 3), structure)
    return np.linalg.norm(offsets, axis=1).reshape(len(vectors_k), -1).min(axis=1)


def images_of(centres: Array, structure: Structure, rotations: Array, merged_within: float = 0.0) -> Array:
    """The distinct images under the rotations and time reversal. Those that lie close together become their mean."""

    def distinct(vectors: Array) -> Array:
        return vectors[np.unique(PointSet(vectors, structure).first_copies())]

    images = distinct(np.vstack([*(centres @ rotations.swapaxes(1, 2)), *(-centres @ rotations.swapaxes(1, 2))]))
    for _ in range(2 * bool(merged_within)):
        offsets = shortest_vectors((images - images[:, None]).reshape(-1, 3), structure).reshape(len(images), -1, 3)
        near = np.linalg.norm(offsets, axis=2) < merged_within
        images = distinct(images + (near[..., None] * offsets).sum(axis=1) / near.sum(axis=1, keepdims=True))
    return shortest_vectors(images, structure)


def _window(vectors_k: Array, centres: Array, radius: float, structure: Structure) -> Array:
    """1 − Π (1 − w) over the centres in all zones, with w = (1 − s)⁴ (1 + 4s) and s = (r/radius)²."""
    reciprocal = 2 * np.pi * np.linalg.pinv(structure.lattice[: structure.dimension]).T
    reach = int(2 * radius * np.linalg.norm(structure.lattice[: len(reciprocal)], axis=1).max() / (2 * np.pi)) + 1
    zones = np.array(list(product(range(-reach, reach + 1), repeat=len(reciprocal)))) @ reciprocal
    zones, outside = zones[np.linalg.norm(zones, axis=1) < 2 * radius], np.ones(len(vectors_k))
    for centre in centres:
        squares = ((shortest_vectors(vectors_k - centre, structure)[:, None] + zones) ** 2).sum(axis=2) / radius**2
        outside *= (1 - np.maximum(1 - squares, 0) ** 4 * (1 + 4 * squares)).prod(axis=1)
    return 1 - outside


def _stars_near(
    centres: Array, radius: float, mesh: Mesh, structure: Structure, rotations: Array
) -> tuple[Array, Array]:
    """One point of each star of the mesh near the centres, and the number of points in that star."""
    supercell = _reduced(mesh.supercell(structure), structure)
    steps, reach = 2 * np.pi * np.linalg.pinv(supercell).T, radius * np.linalg.norm(supercell, axis=1) / (2 * np.pi)
    box = np.array(list(product(*(range(-n, n + 1) for n in np.ceil(reach + 0.5).astype(int)))))
    vectors_ck = (np.rint(centres @ supercell.T / (2 * np.pi))[:, None] + box) @ steps
    vectors = vectors_ck[np.linalg.norm(vectors_ck - centres[:, None], axis=2) < radius]
    denominator = math.lcm(*mesh.size) * structure.copies
    vectors = vectors[np.unique(star_keys(vectors, structure, np.eye(3)[None], denominator), return_index=True)[1]]
    _, leaders, pairs = np.unique(
        star_keys(vectors, structure, rotations, denominator), return_index=True, return_counts=True
    )
    is_own_opposite = np.abs(np.sin(vectors[leaders] @ structure.lattice[: structure.dimension].T)).max(axis=1) < 1e-9
    return vectors[leaders], pairs * np.where(is_own_opposite, 1, 2)


def with_patches(
    kpoints: KPoints, mesh: Mesh, structure: Structure, rotations: Array, patches: Sequence[Patch], widening: float = 1
) -> KPoints:
    """From the irreducible points of a Γ-centred mesh. The centres must hold their images under the rotations."""
    vectors, weights, step = kpoints.vectors, kpoints.weights, mesh_step(mesh, structure)
    widening *= _WIDER[structure.dimension]
    windows: list[tuple[Array, float]] = []
    parts = []
    for level in range(max((patch.depth for patch in patches), default=0)):
        centres = np.vstack([patch.centres for patch in patches if patch.depth > level])
        centres = images_of(centres, structure, rotations, 0.9 * step / 2**level)
        windows.append((centres, widening * _RADII[min(level, len(_RADII) - 1)] * step / 2**level))
        inside = weights * _window(vectors, *windows[-1], structure)
        parts.append((vectors, weights - inside, np.full(len(weights), level)))
        vectors, weights = _stars_near(*windows[-1], mesh.finer(structure, 2 ** (level + 1)), structure, rotations)
        weights = weights * np.prod([_window(vectors, *window, structure) for window in windows], axis=0)
        weights *= inside.sum() / weights.sum()  # so that a constant is summed exactly
    if not parts:
        return kpoints
    parts.append((vectors, weights, np.full(len(weights), len(parts))))
    vectors, weights, levels = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    matters = weights > 1e-6 * kpoints.weights.max() / 2.0 ** (structure.dimension * levels)
    return ordered_points(vectors[matters], weights[matters] / weights[matters].sum(), structure, levels[matters])
