"""Derivatives across a bond, from rotations.

What depends on two atoms alone turns with them: M(R v) = U(R) M(v) U(R)ᵀ. So the derivative of M at right angles to
their vector v takes no new integrals.
"""

from functools import lru_cache

import numpy as np
from scipy.sparse import block_diag, csr_array

from pbcscf._types import Array
from pbcscf.hamiltonian.integrals.harmonics import harmonic_rotations
from pbcscf.system.species import Shell


@lru_cache
def _of_one_shell(l: int) -> Array:
    """[x, m, m']. A rotation is a trigonometric polynomial of its angle, so 2l + 1 angles give its slope exactly."""
    angles = 2 * np.pi * np.arange(2 * l + 1) / (2 * l + 1)
    weights = 2 * np.sin(np.outer(angles, range(l + 1))) @ np.arange(l + 1) / len(angles)
    slopes = []
    for axis in np.eye(3):
        cross = np.cross(np.eye(3), axis)
        rotations = (
            np.eye(3) + np.multiply.outer(np.sin(angles), cross) + np.multiply.outer(1 - np.cos(angles), cross @ cross)
        )
        slopes.append(np.tensordot(weights, harmonic_rotations(l, rotations), 1))
    return np.where(np.abs(slopes) > 1e-9, slopes, 0)


@lru_cache(maxsize=256)
def generators(shells: tuple[Shell, ...]) -> list[csr_array]:
    """dU/dθ of an atom's functions, for a rotation about x, y and z."""
    ls = [shell.l for shell in shells for _ in shell.coefficients_pc.T]
    return [csr_array(block_diag([_of_one_shell(l)[axis] for l in ls])) for axis in range(3)]


def across_a_bond(torques_x: Array, vector: Array) -> Array:
    """The gradient for the vector at right angles to it, from the derivatives [..., 3] for turning it."""
    return np.cross(torques_x, vector) / (vector @ vector)
