"""Where the charge is: Mulliken's populations, the dipole and the quadrupole, of the cell as given."""

from itertools import product

import numpy as np

from pbcscf._types import Array
from pbcscf.ground.solution import Solution
from pbcscf.ground.unfolding import by_given_atom
from pbcscf.hamiltonian.integrals.pyscf_model import pyscf_molecule
from pbcscf.hamiltonian.molecule.terms import DenseSpace


def mulliken_populations(ground: Solution) -> Array:
    """[s, atom, l]: Mulliken's populations Σ_μ (D S)_μμ, in electrons."""
    pairs, overlap_x = ground.hamiltonian.pairs, ground.hamiltonian.overlap_x
    top = max(shell.l for group in pairs.groups for shell in group.left.shells)
    counts_sal = np.zeros((len(ground.density_sx), len(pairs.species_a), top + 1))
    for group, (counts_al, density_x) in product(pairs.groups, zip(counts_sal, ground.density_sx, strict=True)):
        l_m = np.concatenate([[shell.l] * shell.size for shell in group.left.shells])
        shares_pm = np.einsum("pmn,pmn->pm", group.blocks(density_x), group.blocks(overlap_x))
        np.add.at(counts_al, pairs.left[group.pairs], shares_pm @ np.eye(top + 1)[l_m])
    # The density is summed over the irreducible k points, so atoms that symmetry relates take their mean.
    images_ga = ground.system.symmetry.images_ga
    return np.array([by_given_atom(ground, counts_al[images_ga].mean(axis=0)) for counts_al in counts_sal])


def open_dipole(ground: Solution, density_x: Array | None = None) -> Array:
    """The dipole Σ Z R − ∫ρ r in e·bohr, along the open directions, where metals have one too. The origin is r = 0."""
    structure, hamiltonian = ground.system.structure, ground.hamiltonian
    density_x, centre = ground.total_x if density_x is None else density_x, structure.positions.mean(axis=0)
    electrons = hamiltonian.with_position()[:, 0] @ density_x + density_x @ hamiltonian.overlap_x * centre
    dipole = ground.system.charges_a @ structure.positions - electrons
    return ground.copies * (dipole - structure.periodic_projector @ dipole)


def quadrupole(ground: Solution) -> Array:
    """A molecule's traceless quadrupole Σ q (3 r r − r²)/2 about the origin, in e·bohr²."""
    system, positions = ground.system, ground.system.structure.positions
    squares_amn = pyscf_molecule(system.structure.symbols, positions, system.species).intor("int1e_rr")
    electrons = np.tensordot(squares_amn, DenseSpace(ground.hamiltonian.pairs).rho(ground.total_x), 2).reshape(3, 3)
    second = (positions.T * system.charges_a) @ positions - electrons
    return (3 * second - np.trace(second) * np.eye(3)) / 2
