"""The starting density: a sum of spherical free atoms."""

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.free_atom import free_atom
from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.system.system import System


def atomic_density(system: System, hamiltonian: Hamiltonian) -> Array:
    """[s, x]: the initial moments go into the open shells, and each spin is scaled to its number of electrons."""
    pairs, moments = hamiltonian.pairs, system.structure.moments
    atoms = np.arange(len(moments))
    # The count of unpaired electrons is positive, so the majority is spin up.
    moments = -moments if moments.sum() < 0 else moments
    signs = np.array([0.0] if len(system.electrons_s) == 1 else [1.0, -1.0])
    density_sx = np.zeros((len(signs), pairs.size))
    free = {species: free_atom(species) for species in system.species.values()}
    for pair, species, moment in zip(
        pairs.find(atoms, atoms, np.zeros((1, 3), int)), system.species_a, moments, strict=True
    ):
        polarisation = np.outer(signs * moment, free[species].frontier_mn)
        density_sx[:, pairs.values_of(slice(pair, pair + 1))] = free[species].density_mn.ravel() + polarisation
    counts = density_sx @ hamiltonian.overlap_x
    return density_sx * (np.array(system.electrons_s) / np.maximum(counts, 1e-10))[:, None]
