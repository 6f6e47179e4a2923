"""The converged orbitals of one spin at a batch of k points, as the frame of the response equations.

There H0 = diag(ε), and a Hermitian perturbation of the density is fixed by its virtual–occupied block [k, v, o].
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pbcscf._parallel import divided_sum
from pbcscf._types import Array
from pbcscf.ground.state import GroundState
from pbcscf.hamiltonian.bloch import BlochSum
from pbcscf.solvers.roothaan import dagger


@dataclass(frozen=True, eq=False)
class Frame:
    bloch: BlochSum
    spin: int
    filled: int
    weights_k: Array
    """With the occupation of an orbital."""
    levels_kn: Array
    orbitals_kmn: Array

    @property
    def occupied(self) -> Array:
        return self.orbitals_kmn[..., : self.filled]

    @property
    def virtual(self) -> Array:
        return self.orbitals_kmn[..., self.filled :]

    @property
    def excitations(self) -> Array:
        """Δ = ε_v − ε_o"""
        return self.levels_kn[:, self.filled :, None] - self.levels_kn[:, None, : self.filled]

    def whole(self, matrix_x: Array, factors_cp: Array | None = None, parity: int = 1) -> Array:
        """C† M(k) C"""
        return dagger(self.orbitals_kmn) @ self.bloch.to_k(matrix_x, factors_cp, parity) @ self.orbitals_kmn

    def block(self, matrix_x: Array, factors_cp: Array | None = None, parity: int = 1) -> Array:
        """The virtual–occupied block of C† M(k) C."""
        return dagger(self.virtual) @ (self.bloch.to_k(matrix_x, factors_cp, parity) @ self.occupied)

    def vo(self, matrix_knn: Array) -> Array:
        return matrix_knn[..., self.filled :, : self.filled]

    def vo_of_product(self, left_knn: Array, right_knn: Array) -> Array:
        return left_knn[..., self.filled :, :] @ right_knn[..., : self.filled]

    def commutator(self, matrix_knn: Array, block_kvo: Array) -> Array:
        """The virtual–occupied block of [M, P], for a P with no other blocks than that and its adjoint."""
        filled = self.filled
        return matrix_knn[..., filled:, filled:] @ block_kvo - block_kvo @ matrix_knn[..., :filled, :filled]

    def hermitian_density(self, matrix_kmn: Array, parity: int = 1) -> Array:
        """The lattice matrix of M ± M†, for M in the basis functions."""
        join = np.add if parity > 0 else np.subtract
        return self.bloch.to_lattice(join(matrix_kmn, dagger(matrix_kmn)), self.weights_k, parity)

    def density(self, block_kvo: Array, parity: int = 1) -> Array:
        return self.hermitian_density(self.virtual @ block_kvo @ dagger(self.occupied), parity)

    def trace(self, left_c: Array, right_d: Array) -> Array:
        """[c, d]: Σ_k w_k Re tr(left† right)."""
        weighted = left_c.conj() * self.weights_k[:, None, None]
        return (weighted.reshape(len(left_c), -1) @ right_d.reshape(len(right_d), -1).T).real


def frames_from(
    ground: GroundState, vectors_k: Array, weights_k: Array, levels_skn: Array, orbitals_skmn: Array
) -> list[Frame]:
    """One frame for each spin."""
    system, bloch = ground._system, BlochSum(ground._hamiltonian.pairs, vectors_k)
    return [
        Frame(bloch, spin, filled, system.occupation * weights_k, levels_skn[spin], orbitals_skmn[spin])
        for spin, filled in enumerate(system.bands_s)
    ]


def frames_at(ground: GroundState, vectors_k: Array, weights_k: Array) -> list[Frame]:
    """The lattice Fock matrix gives orbitals at any k, on the SCF's mesh or off it."""
    return frames_from(ground, vectors_k, weights_k, *ground._orbitals_at(vectors_k))


def summed_over_k(frames: Sequence[Frame], lattice_matrix: Callable[[int], Array]) -> Array:
    """[c, s, x], from the part [c, x] of each frame, by its index."""
    spins = frames[-1].spin + 1

    def of_batch(first: int) -> Array:
        return np.stack([lattice_matrix(first + spin) for spin in range(spins)], axis=1)

    return divided_sum(of_batch, range(0, len(frames), spins), "density")
