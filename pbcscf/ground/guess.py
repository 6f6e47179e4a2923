"""Starting densities."""

import numpy as np
from scipy.linalg import block_diag

from pbcscf._types import Array
from pbcscf.errors import InputError
from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.hamiltonian.integrals.free_atom import free_atom
from pbcscf.hamiltonian.lattice.bloch import BlochSum
from pbcscf.solvers.roothaan import dagger, weighted_projector
from pbcscf.solvers.smearing import Smearing
from pbcscf.system.system import System


def atomic_density(system: System, hamiltonian: Hamiltonian) -> Array:
    """[s, x]: spherical free atoms, with the initial moments in their open shells, scaled to the electron counts."""
    pairs, moments = hamiltonian.pairs, system.structure.moments
    atoms = np.arange(len(moments))
    moments = system.spin_direction * moments
    signs = np.array([1.0, -1.0] if system.is_polarised else [0.0])
    density_sx = np.zeros((len(signs), pairs.size))
    free = {species: free_atom(species) for species in system.species.values()}
    for pair, species, moment in zip(
        pairs.find(atoms, atoms, np.zeros((1, 3), int)), system.species_a, moments, strict=True
    ):
        polarisation = np.outer(signs * moment, free[species].frontier_mn)
        density_sx[:, pairs.values_of(slice(pair, pair + 1))] = free[species].density_mn.ravel() + polarisation
    counts = density_sx @ hamiltonian.overlap_x
    if system.has_free_moment and moments.any():
        return density_sx * sum(system.electrons_s) / counts.sum()
    return density_sx * (np.array(system.electrons_s) / np.maximum(counts, 1e-10))[:, None]


def huckel_density(system: System, hamiltonian: Hamiltonian) -> Array:
    """Extended Hückel theory in the free atoms' occupied orbitals: H_ij = 1.75 (ε_i + ε_j) S_ij/2 off the atom."""
    parts = [free_atom(species).occupied_orbitals() for species in system.species_a]
    energies, orbitals_mi = np.concatenate([part[0] for part in parts]), block_diag(*(part[1] for part in parts))
    if system.spinor_size * len(energies) < max(system.bands_s):
        raise InputError("The free atoms have too few orbitals for a Hückel guess with these electrons. Use atomic.")
    bloch = BlochSum(hamiltonian.pairs, system.kpoints.vectors)
    overlap_kij = orbitals_mi.T @ bloch.to_k(hamiltonian.overlap_x) @ orbitals_mi
    matrix_kij = 1.75 * np.add.outer(energies, energies) / 2 * overlap_kij - 0.75 * np.diag(energies)
    values, vectors = np.linalg.eigh(overlap_kij)
    frame = vectors / np.sqrt(np.maximum(values, 1e-6))[:, None]
    levels, turned = np.linalg.eigh(dagger(frame) @ matrix_kij @ frame)
    spins = system.channels
    # Slight smearing fills degenerate levels evenly.
    filling = Smearing("gaussian", 0.005).fill(np.array([levels] * spins), system.kpoints.weights, system.electrons_s)
    density_skmn = weighted_projector(np.array([orbitals_mi @ frame @ turned] * spins), filling.occupations_ski)
    return bloch.to_lattice(density_skmn, system.spins_per_channel * system.kpoints.weights)


def starting_density(system: System, hamiltonian: Hamiltonian) -> Array:
    """[s, x]: the density matrix of the guess that the settings name. That of the core guess is zero."""
    if system.settings.guess == "core":
        return np.zeros((system.channels, hamiltonian.pairs.size))
    return (huckel_density if system.settings.guess == "huckel" else atomic_density)(system, hamiltonian)
