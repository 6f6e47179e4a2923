"""The door to k space: the levels and the orbitals of a converged Fock matrix at any k, on the mesh or off it."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigvalsh

from pbcscf._types import Array
from pbcscf.bands.frame import Frame
from pbcscf.bands.orthonormal import OrthonormalBasis, coupling_of, k_batches
from pbcscf.errors import ConvergenceError
from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.hamiltonian.lattice.bloch import BlochSum
from pbcscf.runtime.work import map_over
from pbcscf.solvers.roothaan import integer_occupations, open_shell_operator, weighted_projector
from pbcscf.system.system import Spin, System

_LARGE_BASIS = 200
"""In basis functions. Above it the arithmetic outweighs a LAPACK call for each matrix, and Cholesky's way pays."""
_MOST_OPEN_SHELL_STEPS = 500  # a bound on the damped iteration of Roothaan's operator, which takes no Fock build


@dataclass(frozen=True, eq=False)
class Bands:
    """The solutions of F(k) C = S(k) C ε, in Ha, for Cartesian k in 1/bohr."""

    system: System
    hamiltonian: Hamiltonian
    fock_sx: Array
    scissor: float = 0.0
    """The scissor shift in Ha. It raises the empty levels of the `frames` alone."""
    axis: Array | None = None
    """Given the unit vector along a magnet's first spin, spin-orbit coupling joins its two spins into spinors."""

    @property
    def _coupling_ax(self) -> Array | None:
        operator = self.hamiltonian.spin_orbit
        return operator.matrix_ax if operator and self.axis is not None else coupling_of(self.system, self.hamiltonian)

    def levels(self, vectors_k: Array) -> Array:
        """[s, k, n]: the band energies in Ha; infinite for a dropped combination. Threads and ranks share the k."""

        def of_batch(points: slice) -> Array:
            if self.system.basis_size > _LARGE_BASIS and self._coupling_ax is None:
                with suppress(np.linalg.LinAlgError):
                    return self._levels_by_cholesky(vectors_k[points])
            return self._basis(vectors_k[points]).levels(self.fock_sx)

        return np.concatenate(map_over(of_batch, k_batches(len(vectors_k), self.system.orbital_count), "bands"), axis=1)

    def orbitals(self, vectors_k: Array, completion: int | None = None) -> tuple[Array, Array]:
        """The band energies [s, k, n] in Ha and the coefficients [s, k, m, n].

        Given a `completion`, they are those of the basis completed only so far, in the same potential.
        """
        basis = self._basis(vectors_k, completion)
        return (
            self._shared_by_the_spins(basis)
            if self.system.spin is Spin.RESTRICTED_OPEN
            else basis.orbitals(self.fock_sx)
        )

    def frames(self, vectors_k: Array, weights_k: Array, completion: int | None = None) -> list[Frame]:
        """The orbitals at these k points as the response takes them: one Frame for each spin."""
        return self.frames_of(vectors_k, weights_k, *self.orbitals(vectors_k, completion))

    def frames_of(self, vectors_k: Array, weights_k: Array, levels_skn: Array, orbitals_skmn: Array) -> list[Frame]:
        bloch, weights_k = BlochSum(self.hamiltonian.pairs, vectors_k), self.system.occupation * weights_k
        return [
            Frame(bloch, spin, filled, weights_k, levels_skn[spin], orbitals_skmn[spin], self.scissor)
            for spin, filled in enumerate(self.system.bands_s)
        ]

    def _basis(self, vectors_k: Array, completion: int | None = None) -> OrthonormalBasis:
        system = self.system
        used = (
            None
            if completion is None
            else np.concatenate([species.completions_m for species in system.species_a]) <= completion
        )
        basis = OrthonormalBasis.at(self.hamiltonian, vectors_k, system.overlap_threshold, used)
        return replace(basis, coupling_ax=self._coupling_ax, axis=self.axis)

    def _levels_by_cholesky(self, vectors_k: Array) -> Array:
        """A few times quicker than by the overlap's eigenvectors. Raises LinAlgError if one of those is dropped."""
        bloch = BlochSum(self.hamiltonian.pairs, vectors_k)
        overlap_kmn, fock_skmn = bloch.to_k(self.hamiltonian.overlap_x), bloch.to_k(self.fock_sx)
        np.linalg.cholesky(overlap_kmn - self.system.overlap_threshold * np.eye(overlap_kmn.shape[-1]))
        return np.array([[eigvalsh(*pair) for pair in zip(own, overlap_kmn, strict=True)] for own in fock_skmn])

    def _shared_by_the_spins(self, basis: OrthonormalBasis) -> tuple[Array, Array]:
        """With the two Fock matrices fixed, Roothaan's operator has to be made consistent with its own orbitals."""
        fock_skij = basis.fock_blocks(self.fock_sx)
        operator = np.array([fock_skij.mean(axis=0)] * 2)
        for _ in range(_MOST_OPEN_SHELL_STEPS):
            levels, rotation = np.linalg.eigh(former := operator)
            density = weighted_projector(rotation, integer_occupations(levels.shape, self.system.bands_s))
            operator = (former + open_shell_operator(fock_skij, density)) / 2
            if np.abs(operator - former).max() < 1e-11:
                return levels, basis.vectors_kmi @ rotation
        raise ConvergenceError("The orbitals of this restricted open shell cannot be told apart. Run without rohf.")
