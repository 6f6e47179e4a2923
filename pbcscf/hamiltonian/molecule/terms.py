"""The terms of a molecule, from PySCF's analytic integrals and its Becke grids."""

from typing import Any

import numpy as np
from pyscf.data.elements import CONFIGURATION
from pyscf.dft import gen_grid
from pyscf.scf import hf

from pbcscf._types import Array
from pbcscf.hamiltonian.integrals.harmonics import radial_coefficients
from pbcscf.hamiltonian.integrals.libcint import shell_table
from pbcscf.hamiltonian.lattice.pairs import PairList
from pbcscf.hamiltonian.molecule.direct import threads_that_fit
from pbcscf.hamiltonian.term import FixedOperator, QuadraticTerm
from pbcscf.system.functional.functional import Functional
from pbcscf.system.species import Ion, Shell
from pbcscf.system.system import System

_LOCAL_POWERS = ("int3c1e", "int3c1e_r2_origk", "int3c1e_r4_origk", "int3c1e_r6_origk")
_LOCAL_POWER_SLOPES = ("int3c1e_ip1", "int3c1e_ip1_r2_origk", "int3c1e_ip1_r4_origk", "int3c1e_ip1_r6_origk")
_FOR_AN_OPEN_SHELL = 434
"""Lebedev's directions of degree 35. With the usual pruning an open f shell is off by several mHa."""


class DenseSpace:
    """The density matrix of a molecule as a square array."""

    def __init__(self, pairs: PairList) -> None:
        self._pairs = pairs
        atoms = np.arange(len(pairs.species_a))
        self._indices = pairs.element_indices(atoms, np.zeros((len(atoms), 3), dtype=int))

    def rho(self, density_csx: Array, rank: int = 0) -> Array:
        return self._pairs.gather(density_csx, self._indices)

    def matrix(self, potential: Array, rank: int = 0) -> Array:
        return self._pairs.scatter(potential, self._indices)


def nuclear_term(system: System, molecule: Any, space: DenseSpace) -> FixedOperator:
    """The attraction to the nuclei, with ECPs and the local part of GTH potentials, and the nuclear repulsion."""
    positions, charges = system.structure.positions, system.charges_a
    matrix = molecule.intor("ECPscalar") if molecule.has_ecp() else np.zeros((molecule.nao, molecule.nao))
    for species, position in zip(system.species_a, positions, strict=True):
        with molecule.with_rinv_origin(position), molecule.with_rinv_zeta(species.ion.charge_exponent):
            matrix -= species.charge * molecule.intor("int1e_rinv", hermi=1)
        if species.ion.local_coefficients:
            matrix = matrix + gaussian_part(system, species.ion, position)
    first, second = np.triu_indices(len(charges), 1)
    repulsion = charges[first] * charges[second] / np.linalg.norm(positions[first] - positions[second], axis=1)
    return FixedOperator("nuclear", space.matrix(matrix).ravel(), float(repulsion.sum()))


def gaussian_part(system: System, potential: Ion, position: Array, gradient: bool = False) -> Any:
    """Σ C_i (r/r_loc)^2i exp(−r²/2r_loc²), as three-centre overlaps with a normalised s function; or ⟨∇m| that |n⟩."""
    shell = Shell(0, np.array([0.5 / potential.local_radius**2]), np.ones((1, 1)))
    atoms = [(s.shells, p[None]) for s, p in zip(system.species_a, system.structure.positions, strict=True)]
    table = shell_table([*atoms, ([shell], position[None])])
    ranges = (0, table.starts[-2], 0, table.starts[-2], *table.starts[-2:])
    norm = radial_coefficients(shell)[0, 0] / np.sqrt(4 * np.pi)
    names, components = (_LOCAL_POWER_SLOPES, 3) if gradient else (_LOCAL_POWERS, 1)
    return sum(
        c / (norm * potential.local_radius ** (2 * i)) * table.integrals(names[i], ranges, components)[..., 0]
        for i, c in enumerate(potential.local_coefficients)
    )


def kernel_ranges(functional: Functional) -> list[float]:
    """libcint's ω for each kernel that is needed: 0 for 1/r, and negative for its short-range part."""
    return [0.0, -functional.omega] if functional.short_exchange else [0.0]


class ElectronRepulsion(QuadraticTerm):
    """E = ½ Tr(D J) − Σ_s Tr(D_s K_s)/2, from four-centre integrals: kept if they fit in `memory`, else direct."""

    name = "electron repulsion"

    def __init__(self, system: System, molecule: Any, space: DenseSpace, memory: float) -> None:
        self.space, self._molecule, self._functional = space, molecule, system.functional
        omegas = kernel_ranges(system.functional)
        self._stored: dict[float, Array] = {}
        self._screening: dict[float, Any] = {}
        for omega in omegas:
            with molecule.with_range_coulomb(omega):
                if len(omegas) * molecule.nao**4 < memory:
                    self._stored[omega] = molecule.intor("int2e", aosym="s8")
                else:
                    self._screening[omega] = hf.SCF(molecule).init_direct_scf()

    def _contract(self, density_cmn: Array, omega: float, with_j: bool, with_k: bool, parity: int) -> Any:
        hermi = int(parity > 0)
        if self._stored:
            return hf.dot_eri_dm(self._stored[omega], density_cmn, hermi, with_j, with_k)
        with threads_that_fit():
            return hf.get_jk(self._molecule, density_cmn, hermi, self._screening[omega], with_j, with_k, omega)

    def linear(self, rho: Array, rank: int, parity: int = 1) -> Array:
        functional, density_cmn = self._functional, np.ascontiguousarray(rho).reshape(-1, *rho.shape[2:])
        coulomb, full = self._contract(density_cmn, 0.0, True, functional.full_exchange != 0, parity)
        exchange = functional.full_exchange * full if functional.full_exchange else np.zeros_like(coulomb)
        if functional.short_exchange:
            short = self._contract(density_cmn, -functional.omega, False, True, parity)[1]
            exchange += functional.short_exchange * short
        return coulomb.reshape(rho.shape).sum(axis=1, keepdims=True) - exchange.reshape(rho.shape) * rho.shape[1] / 2

    def anti_hermitian(self, density_csx: Array, rank: int) -> Array:
        return self.space.matrix(self.linear(self.space.rho(density_csx), rank, parity=-1))


def _directions(atomic_number: int, radii: Array, most: int) -> Array:
    """Angular points at each radius. The usual pruning takes the inner atom for a sphere, unlike an open d or f."""
    counts, (*_, d, f) = gen_grid.nwchem_prune(atomic_number, radii, most), CONFIGURATION[atomic_number]
    return np.maximum(counts, min(most, _FOR_AN_OPEN_SHELL)) if d % 10 or f % 14 else counts


def built_grid(molecule: Any, level: int) -> Any:
    return gen_grid.Grids(molecule).set(level=level, alignment=0, prune=_directions).build(sort_grids=False)


def becke_grid(molecule: Any, level: int) -> tuple[Array, Array]:
    grid = built_grid(molecule, level)
    counts = np.abs(grid.weights) > 1e-16
    return grid.coords[counts], grid.weights[counts]
