"""Densities and orbitals on a regular grid in the user's cell, or in a box around what is not periodic."""

from dataclasses import replace

import numpy as np

from pbcscf._types import Array
from pbcscf.errors import InputError
from pbcscf.ground.solution import Solution
from pbcscf.hamiltonian.integrals.harmonics import basis_radius
from pbcscf.hamiltonian.integrals.libcint import basis_values
from pbcscf.hamiltonian.lattice.pair_products import products_of
from pbcscf.hamiltonian.lattice.unique_pairs import UniquePairs
from pbcscf.hamiltonian.plane_waves.density import PlaneWaveDensity
from pbcscf.hamiltonian.plane_waves.waves import PlaneWaves, enclosing_box
from pbcscf.hamiltonian.precision import box_margin
from pbcscf.runtime.memory import available_memory
from pbcscf.runtime.work import batches, map_locally
from pbcscf.system.structure import Structure
from pbcscf.system.symmetry.space_group import Symmetry
from pbcscf.system.system import System

_MOST_POINTS = 1e8  # over 10 GB, which is taken for a mistaken spacing
_BYTES_A_POINT, _PROGRAM = 110, 0.25e9
"""In bytes. The density takes about 100 a point at its peak, for the waves and the transforms, beside the program."""
_THRESHOLD = 1e-10  # of a product of functions: below the last digit of a cube
_DECAY_AT_CUTOFF = 9.0
"""A Gaussian counts as resolved if its transform is down by so many powers of e at the cutoff."""


def checked_box(system: System, spacing: float) -> tuple[Structure, float]:
    """The structure on the user's cell vectors, and the margin around it. Raises InputError for too many points."""
    structure = system.structure
    lattice = np.vstack([structure.given_cell @ structure.lattice, structure.lattice[structure.dimension :]])
    structure, margin = replace(structure, lattice=lattice), box_margin(system, 1e-5, slack=1)
    points = np.prod(np.linalg.norm(enclosing_box(structure, margin)[0], axis=1) / spacing)
    if points > _MOST_POINTS:
        raise InputError(f"This grid would have over {_MOST_POINTS:.0e} points. Give a wider spacing.")
    if (need := _PROGRAM + _BYTES_A_POINT * points) > (available := available_memory(system.settings.memory)):
        raise InputError(
            f"A cube of {points:.2g} points needs about {need / 1e9:.2g} GB, and {available / 1e9:.2g} GB may be used. "
            "Give a wider spacing, or more memory."
        )
    return structure, margin


class Grid:
    """The rows of `lattice` are the periodic vectors first, as in the structure. `ground` is in the given cell."""

    def __init__(self, ground: Solution, spacing: float) -> None:
        self._ground, (structure, margin) = ground, checked_box(ground.system, spacing)
        self._waves = waves = PlaneWaves(structure, margin, np.pi / spacing, Symmetry.trivial(structure))
        self.lattice, self.origin = waves.lattice, waves.corner - waves.corner @ structure.periodic_projector

    def density(self, density_x: Array) -> Array:
        """ρ(r) in bohr⁻³. What is too sharp for the grid, as a core, is spread out, so the integral is exact."""
        waves, pairs = self._waves, self._ground.hamiltonian.pairs
        sharpest = waves.cutoff**2 / (4 * _DECAY_AT_CUTOFF)
        unique = UniquePairs(pairs, Symmetry.trivial(pairs.structure))
        products, sizes_p = products_of(unique, _THRESHOLD, False)
        is_sharp_p = products.tables.exponents_i[products.primitives_p2].max(axis=1) > sharpest / 2
        density = PlaneWaveDensity(unique, waves, _THRESHOLD, products, sizes_p, is_sharp_p.astype(int), 2)
        smooth_g, sharp_g = density.from_blocks(unique.fold(density_x[None, None]), 0)[0, 0]
        shift_g = np.exp(1j * (self.origin - waves.corner) @ waves.vectors)
        return waves.to_grid(shift_g * (smooth_g + sharp_g * np.exp(-waves.squares / (4 * sharpest))))

    def orbital(self, coefficients_m: Array) -> Array:
        """ψ(r) in bohr^(−3/2) of an orbital at Γ, where it repeats with the cell."""
        pairs, shape = self._ground.hamiltonian.pairs, self._waves.shape
        points = self.origin + np.indices(shape).reshape(3, -1).T / shape @ self.lattice
        radii = {species: basis_radius(species, 1e-7) for species in set(pairs.species_a)}

        def values_at(rows: slice) -> Array:
            centre, values = points[rows].mean(axis=0), np.zeros(rows.stop - rows.start)
            extent = np.linalg.norm(points[rows] - centre, axis=1).max()
            atoms, _, vectors = pairs.structure.sites_near(centre, extent + max(radii.values()))
            for atom, vector in zip(atoms, vectors, strict=True):
                offsets, species = points[rows] - centre - vector, pairs.species_a[atom]
                if (near := (offsets**2).sum(axis=1) < radii[species] ** 2).any():
                    functions = basis_values(species.shells, offsets[near], False)[0]
                    values[near] += coefficients_m[pairs.functions_of(atom)] @ functions
            return values

        return np.concatenate(list(map_locally(values_at, batches(len(points), 20_000), "orbital"))).reshape(shape)
