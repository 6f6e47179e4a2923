"""d as plane-wave codes have it, whose ∂/∂k is a finite difference between the points of the mesh.

ABINIT expands a Berry phase that is already discretised (Veithen and others, doi:10.1103/PhysRevB.71.125107). Here the
same is done with our first-order orbitals. Its third-order term takes the place of its own limit for a small step.
"""

from itertools import product

import numpy as np

from pbcscf.hamiltonian.lattice.bloch import BlochSum
from pbcscf.hamiltonian.lattice.one_electron import wave_matrices
from pbcscf.response.field import FieldCoupling
from pbcscf.results.crystal_optics import PER_VOLUME
from pbcscf.results.response import tensors_of
from pbcscf.solvers.roothaan import dagger
from pbcscf.system.tensors import symmetrise

SMALL = 0.02  # of a step: the error of that difference is 4e-4 of the mesh's


def stencil(steps):
    """The nearest neighbours b of a k point, and weights with Σ w b bᵀ = 1 (Marzari and Vanderbilt)."""
    vectors = np.array(list(product(range(-2, 3), repeat=3))) @ steps
    lengths, shells = np.linalg.norm(vectors, axis=1).round(6), []
    for length in np.unique(lengths)[1:]:
        trial = [*shells, vectors[lengths == length]]
        sums = np.array([(shell.T @ shell).ravel() for shell in trial]).T
        if np.linalg.matrix_rank(sums, 1e-4 * np.abs(sums).max()) == len(shells := trial):
            weights = np.linalg.lstsq(sums, np.eye(3).ravel())[0]
            if np.allclose(sums @ weights, np.eye(3).ravel(), atol=1e-4):
                return np.vstack(shells), np.repeat(weights, [len(shell) for shell in shells])
        else:
            shells.pop()
    raise ValueError("no stencil")


def discrete_d(response, mesh=None):
    """In pm/V, for the step of `mesh` in the working cell, or else of the response's own."""
    found = tensors_of(response)
    ground, system = found.ground, found.ground.system
    pairs, kpoints, structure = ground.hamiltonian.pairs, system.kpoints.with_weight(), system.structure
    total_ax = ground.hamiltonian.with_position(found.focks[0])[:, 0]
    places = np.repeat(structure.positions, pairs.sizes_a, axis=0)

    def orbitals(vectors):
        (frame,) = ground.bands.frames(vectors, kpoints.weights)
        return frame.occupied, frame.virtual @ FieldCoupling(ground, frame).first_columns(total_ax)[0]

    def phase(step):
        """[a, b]: the term in E_a E_b of Σ_k Im ln det⟨u_k|u_k+b⟩."""
        cosine, sine = BlochSum(pairs, kpoints.vectors + step / 2).to_k(wave_matrices(pairs, step))
        half = np.exp(-0.5j * places @ step)
        there, there_a = (half[:, None] * (cosine - 1j * sine) * half @ c for c in orbitals(kpoints.vectors + step))
        inverse = np.linalg.inv(dagger(here) @ there)
        first = inverse @ (dagger(here_a) @ there + dagger(here) @ there_a)
        second = inverse @ dagger(here_a)[:, None] @ there_a - first[:, None] @ first / 2
        return np.trace(second, axis1=-2, axis2=-1).imag @ kpoints.weights

    here, here_a = orbitals(kpoints.vectors)
    reciprocal = 2 * np.pi * np.linalg.inv(structure.given_cell @ structure.lattice).T
    excess = sum(
        weight * np.multiply.outer(step, phase(step) - phase(SMALL * step) / SMALL)
        for step, weight in zip(*stencil(reciprocal / np.array(mesh or system.mesh.size)[:, None]), strict=True)
    )
    beta = 6 * system.occupation * symmetrise(excess, system.point_group)  # the dipole's term is β E²/6
    return response.d_pm_per_v + PER_VOLUME["beta"] / 2 * beta / structure.measure
