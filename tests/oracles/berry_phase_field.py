"""A crystal in a finite field, by its Berry phase (Souza, Íñiguez and Vanderbilt, Phys. Rev. Lett. 89, 117602).

It shares the Fock build with pbcscf, and nothing of the response: no k-derivative, kernel or perturbation series.
"""

import numpy as np
from ase.units import Bohr

import pbcscf
from pbcscf.hamiltonian.lattice.bloch import BlochSum
from pbcscf.hamiltonian.lattice.one_electron import wave_matrices


def dagger(matrices):
    return matrices.conj().swapaxes(-1, -2)


def dipoles(atoms, kmesh, fields, **options):
    """Up to a constant, for fields along the third reciprocal vector. Their error falls as 1/kmesh[2]²."""
    state = pbcscf.run_scf(atoms, kmesh=kmesh, no_symmetry=True, **options)._solution
    hamiltonian, pairs, (filled,) = state.hamiltonian, state.hamiltonian.pairs, state.system.bands_s
    reciprocal = 2 * np.pi * Bohr * atoms.cell.reciprocal()
    vectors, step = np.indices(kmesh).reshape(3, -1).T / kmesh @ reciprocal, reciprocal[2] / kmesh[2]
    bloch, shape = BlochSum(pairs, vectors), (-1, kmesh[2], pairs.basis_size, pairs.basis_size)
    # In Cholesky's orthonormal basis: the overlaps ⟨k|exp(−i step·r)|k + step⟩ along each string.
    to_functions = dagger(np.linalg.inv(np.linalg.cholesky(bloch.to_k(hamiltonian.overlap_x)))).reshape(shape)
    cosine, sine = BlochSum(pairs, vectors + step / 2).to_k(wave_matrices(pairs, step))
    half = np.exp(-0.5j * np.repeat(state.system.structure.positions, pairs.sizes_a, axis=0) @ step)
    links = dagger(to_functions) @ (half[:, None] * (cosine - 1j * sine) * half).reshape(shape)
    links = links @ np.roll(to_functions, -1, axis=1)

    def dual(images, orbitals):
        return images @ np.linalg.inv(dagger(orbitals) @ images)

    def string_phases(field):
        fock_x, coupling, last = state.fock_sx[0], 0, 0
        for _ in range(500):
            fock = dagger(to_functions) @ bloch.to_k(fock_x).reshape(shape) @ to_functions
            orbitals = np.linalg.eigh(fock + coupling)[1][..., :filled]
            ahead, behind = links @ np.roll(orbitals, -1, axis=1), np.roll(dagger(links) @ orbitals, 1, axis=1)
            phases = np.linalg.slogdet(dagger(orbitals) @ ahead)[0].prod(axis=1)
            if np.abs(phases - last).max() < 1e-11:
                return phases
            pull = 0.5j * field / np.linalg.norm(step) * (dual(ahead, orbitals) - dual(behind, orbitals))
            coupling, last = pull @ dagger(orbitals) + orbitals @ dagger(pull), phases
            functions = (to_functions @ orbitals).reshape(len(vectors), -1, filled)
            density_x = bloch.to_lattice(functions @ dagger(functions), np.full(len(vectors), 2 / len(vectors)))
            fock_x = 0.6 * fock_x + 0.4 * hamiltonian.build(density_x[None])[1][0]
        raise AssertionError("The field is too strong for this mesh.")

    at_rest = string_phases(0)
    return np.array([2 * np.angle(string_phases(f) / at_rest).mean() for f in fields]) / np.linalg.norm(reciprocal[2])
