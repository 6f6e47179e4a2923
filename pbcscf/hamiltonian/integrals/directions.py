"""Angular grids about an atom that share the symmetry of its site."""

from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from pyscf.dft.LebedevGrid import LEBEDEV_ORDER, MakeAngularGrid

from pbcscf._types import Array
from pbcscf.hamiltonian.integrals.harmonics import ScaledShell
from pbcscf.hamiltonian.integrals.libcint import basis_values

DEGREES = np.array([n for n in LEBEDEV_ORDER if n >= 5 and n not in (13, 25, 27)])
"""Of Lebedev's grids. Those that are left out have negative weights."""


def cube_frame(lattice: Array, rotations: Array) -> tuple[Array, Array]:
    """Axes for the octahedral angular grid that share most rotations with a site; and those, in that frame.

    They are made from lattice vectors, so the grid turns with the structure.
    """
    steps = np.array([step for step in product((0, 1, -1), repeat=3) if step > (0, 0, 0)]) @ lattice
    steps = steps[np.argsort(np.linalg.norm(steps, axis=1).round(6), kind="stable")]
    first, normal = np.repeat(steps, len(steps), axis=0), np.cross(steps[:, None], steps).reshape(-1, 3)
    frames = np.stack([first, np.cross(normal, first), normal], axis=1)[np.linalg.norm(normal, axis=1) > 1e-6]
    frames /= np.linalg.norm(frames, axis=2, keepdims=True)
    turned = frames[:, None] @ rotations @ frames.swapaxes(1, 2)[:, None]
    is_shared = (np.abs(turned - np.rint(turned)) < 1e-8).all(axis=(2, 3))
    best = is_shared.sum(axis=1).argmax()
    return frames[best], np.rint(turned[best, is_shared[best]])


class Directions(NamedTuple):
    vectors: Array
    weights: Array
    harmonics_ma: Array
    gradients_mx: Array
    """[2 · LM, x · direction]: the gradient of f(r) Y_LM is df/dr times the first half, and f/r times the second."""


@lru_cache(maxsize=256)
def lebedev(degree: int, highest_l: int, frame: bytes, rotations: bytes) -> Directions:
    """Lebedev's, in a frame; one of each set that the rotations relate."""
    grid = MakeAngularGrid(LEBEDEV_ORDER[degree])
    # Equivalent points have the same largest projection on the images of a direction in general position.
    keys = (grid[:, :3] @ (np.frombuffer(rotations).reshape(-1, 3, 3) @ [1, 1 / np.e, 1 / np.pi**2]).T).max(axis=1)
    _, firsts, sets = np.unique(keys.round(9), return_index=True, return_inverse=True)
    vectors = grid[firsts, :3] @ np.frombuffer(frame).reshape(3, 3)
    shells = [ScaledShell(l, np.array([1e-30]), np.ones((1, 1))) for l in range(highest_l + 1)]
    values_vma = basis_values(shells, vectors, 1)
    outwards_mxa, l_m = values_vma[0, :, None] * vectors.T, np.sqrt(np.arange(values_vma.shape[1])).astype(int)
    around_mxa = values_vma[1:].swapaxes(0, 1) - l_m[:, None, None] * outwards_mxa
    gradients_mx = np.vstack([outwards_mxa, around_mxa]).reshape(2 * len(l_m), -1)
    return Directions(vectors, 4 * np.pi * np.bincount(sets, grid[:, 3]), values_vma[0].copy(), gradients_mx)
