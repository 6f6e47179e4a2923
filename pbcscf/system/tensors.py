"""Cartesian tensors: packing, rotation and symmetrisation."""

from itertools import permutations

import numpy as np

from pbcscf._types import Array

VOIGT = ([0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1])
"""The two indices of xx, yy, zz, yz, xz and xy."""


def _pair_basis() -> Array:
    basis = np.zeros((6, 3, 3))
    for component, (a, b) in enumerate(zip(*VOIGT, strict=True)):
        basis[component, a, b] = basis[component, b, a] = 1 if a == b else np.sqrt(0.5)
    return basis


PAIR_BASIS = _pair_basis()
"""[d, a, b]: an orthonormal basis of symmetric 3×3 matrices, in Voigt's order. Rotations keep norms in it."""
ANY_PAIR = 3
"""In place of a rank: all nine pairs of directions, for two fields of different frequencies."""
AXIAL = 4
"""The rank of an axial vector. AXIAL + n is that of one for each component of rank n."""


def pack_pairs(tensor_ab: Array) -> Array:
    """The six components, in PAIR_BASIS, of the symmetric part in the first two axes."""
    return np.tensordot(PAIR_BASIS, tensor_ab, axes=2)


def unpack_pairs(tensor_d: Array) -> Array:
    return np.tensordot(PAIR_BASIS, tensor_d, axes=(0, 0))


def representation(rotations: Array, rank: int) -> Array:
    """[g, c, c']: how a scalar (rank 0), a vector (1), a packed pair (2) or ANY_PAIR turns under each rotation."""
    if rank >= AXIAL:
        others, axial = representation(rotations, rank - AXIAL), np.linalg.det(rotations)[:, None, None] * rotations
        return np.einsum("gcd,gab->gcadb", others, axial).reshape(len(rotations), 3 * others.shape[1], -1)
    if rank == ANY_PAIR:
        return np.einsum("gac,gbd->gabcd", rotations, rotations).reshape(-1, 9, 9)
    if rank == 0:
        return np.ones((len(rotations), 1, 1))
    if rank == 1:
        return rotations
    turned = rotations[:, None] @ PAIR_BASIS @ rotations.transpose(0, 2, 1)[:, None]
    return np.einsum("dab,geab->gde", PAIR_BASIS, turned)


def rotate(tensor: Array, rotation: Array) -> Array:
    for _ in range(tensor.ndim):
        tensor = np.tensordot(tensor, rotation, axes=(0, 1))
    return tensor


def group_average(tensor: Array, rotations: Array) -> Array:
    turned_gx = tensor.reshape(1, -1)
    for _ in range(tensor.ndim):
        turned_gx = turned_gx.reshape(len(turned_gx), 3, -1).swapaxes(1, 2) @ np.swapaxes(rotations, 1, 2)
    return turned_gx.mean(axis=0).reshape(tensor.shape)


def keeping(tensor: Array, rotations: Array) -> Array:
    """The rotations that keep the tensor within 1 %. A state may have less symmetry than its atoms, as OH has."""
    changes = [np.linalg.norm(rotate(tensor, rotation) - tensor) for rotation in rotations]
    return rotations[np.array(changes) <= 0.01 * np.linalg.norm(tensor)]


def symmetrise(tensor: Array, rotations: Array) -> Array:
    """The average over all orders of the indices and over a point group."""
    tensor = np.mean([tensor.transpose(order) for order in permutations(range(tensor.ndim))], axis=0)
    return group_average(tensor, rotations)
