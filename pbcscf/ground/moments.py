"""Where the charge is: Mulliken's populations, the dipole and the quadrupole. `density_x` has the full symmetry."""

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.hamiltonian.molecule import DenseSpace, pyscf_molecule
from pbcscf.system.system import System


def populations(hamiltonian: Hamiltonian, density_x: Array) -> Array:
    """[atom, l]: Mulliken's count, the diagonal of D S."""
    pairs, product_x = hamiltonian.pairs, density_x * hamiltonian.overlap_x
    top = max(shell.l for group in pairs.groups for shell in group.left.shells)
    counts = np.zeros((len(pairs.species_a), top + 1))
    for group in pairs.groups:
        l_m = np.concatenate([[shell.l] * shell.size for shell in group.left.shells])
        np.add.at(counts, pairs.left[group.pairs], group.blocks(product_x).sum(axis=2) @ np.eye(top + 1)[l_m])
    return counts


def open_dipole(system: System, hamiltonian: Hamiltonian, density_x: Array) -> Array:
    """The dipole across the periodic directions, which metals have too. An ion's is about the origin."""
    structure = system.structure
    electrons = hamiltonian.position_ax @ density_x + density_x @ hamiltonian.overlap_x * structure.positions.mean(
        axis=0
    )
    dipole = system.charges_a @ structure.positions - electrons
    return dipole - structure.periodic_projector @ dipole


def quadrupole(system: System, hamiltonian: Hamiltonian, density_x: Array) -> Array:
    """Σ q (3 r r − r²)/2 of a molecule, about the origin."""
    positions = system.structure.positions
    squares_amn = pyscf_molecule(list(system.structure.symbols), positions, dict(system.species)).intor("int1e_rr")
    electrons = np.tensordot(squares_amn, DenseSpace(hamiltonian.pairs).field(density_x), axes=2).reshape(3, 3)
    second = (positions.T * system.charges_a) @ positions - electrons
    return (3 * second - np.trace(second) * np.eye(3)) / 2
