"""Semilocal effective core potentials in a periodic system, as a lattice matrix.

Around each core the basis functions of all nearby atoms are expanded in spherical harmonics on radial shells:
V_mn = Σ_lm ∫ r² (U_local + U_l)(r) χ_m,lm(r) χ_n,lm(r) dr.
"""

import numpy as np

from pbcscf._parallel import divided_sum
from pbcscf._types import Array
from pbcscf.hamiltonian.harmonics import basis_radius, sphere_quadrature, spherical_harmonics
from pbcscf.hamiltonian.integrals import basis_values
from pbcscf.hamiltonian.pairs import runs_of
from pbcscf.hamiltonian.unique_pairs import UniquePairs
from pbcscf.system.species import Ecp

_RADIAL_POINTS = 80
_HIGHEST_LOCAL_L = 8
_ANGULAR_DEGREE = 29


def _radial_weights(ecp: Ecp, threshold: float) -> tuple[Array, Array]:
    """Radii, and r² U_l(r) dr as [r, l]."""
    reach = max(np.sqrt(np.log(max(abs(term.coefficient) / threshold, 2)) / term.exponent) for term in ecp.terms)
    nodes, weights = np.polynomial.legendre.leggauss(_RADIAL_POINTS)
    radii, weights = reach * ((nodes + 1) / 2) ** 2, reach * weights * (nodes + 1) / 2
    has_local = any(term.l < 0 and term.coefficient for term in ecp.terms)
    potentials = np.zeros((len(radii), 1 + (_HIGHEST_LOCAL_L if has_local else max(term.l for term in ecp.terms))))
    for term in ecp.terms:
        values = term.coefficient * radii**term.power * np.exp(-term.exponent * radii**2) * weights
        potentials[:, slice(None) if term.l < 0 else slice(term.l, term.l + 1)] += values[:, None]
    return radii, potentials


def _one_core(unique: UniquePairs, atom: int, ecp: Ecp, threshold: float) -> Array:
    pairs = unique.pairs
    radii, potentials_rl = _radial_weights(ecp, threshold)
    reach = max(basis_radius(species, 100 * threshold) for species in set(pairs.species_a)) + 1
    atoms, cells, vectors = pairs.structure.sites_near(pairs.structure.positions[atom], reach)
    directions, weights = sphere_quadrature(_ANGULAR_DEGREE)
    projectors = spherical_harmonics(directions, potentials_rl.shape[1] - 1) * weights[:, None]
    l_of_column = np.sqrt(np.arange(projectors.shape[1])).astype(int)

    def expansion(radius: float) -> Array:
        parts = []
        for run in runs_of(atoms):
            offsets = (radius * directions - vectors[run, None]).reshape(-1, 3)
            values = basis_values(pairs.species_a[atoms[run.start]].shells, offsets, False)[0]
            values = values.reshape(len(values), -1, len(directions)) @ projectors
            parts.append(values.swapaxes(0, 1).reshape(-1, projectors.shape[1]))
        return np.concatenate(parts)

    expansions = np.hstack([expansion(radius) for radius in radii])
    strengths = potentials_rl[:, l_of_column].ravel()
    sizes = np.sqrt(expansions**2 @ np.abs(strengths))
    functions = np.flatnonzero(sizes * sizes.max() > threshold)
    matrix = expansions[functions] * strengths @ expansions[functions].T
    return pairs.scatter(matrix, pairs.element_indices(atoms, cells, functions))


def semilocal_matrix(unique: UniquePairs, threshold: float) -> Array:
    cores = [
        (atom, copies, core)
        for atom, copies in zip(*np.unique(unique.symmetry.images_ga.min(axis=0), return_counts=True), strict=True)
        if isinstance(core := unique.pairs.species_a[atom].core, Ecp) and core.terms
    ]
    total = divided_sum(lambda entry: entry[1] * _one_core(unique, entry[0], entry[2], threshold), cores, "ECP")
    return unique.symmetrise(total + np.zeros((1, unique.pairs.size)))[0]
