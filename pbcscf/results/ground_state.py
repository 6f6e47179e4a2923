"""The result of an SCF."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ase import Atoms

from pbcscf._types import Array
from pbcscf.convergence.targets import Errors
from pbcscf.errors import InputError
from pbcscf.ground import moments
from pbcscf.ground.checks.orbital_order import shell_occupations
from pbcscf.ground.checks.sense import checked_exchange_errors
from pbcscf.ground.gap import reported_gaps
from pbcscf.ground.outcome import Outcome
from pbcscf.ground.solution import Solution
from pbcscf.ground.unfolding import by_given_atom, given_outcome
from pbcscf.properties.anisotropy import CARTESIAN_AXES, anisotropy
from pbcscf.properties.populations import projected_populations
from pbcscf.runtime.ranks import alone
from pbcscf.runtime.threads import blas_threads
from pbcscf.runtime.warnings import RunWarning, collected
from pbcscf.system.settings import Settings
from pbcscf.system.system import System
from pbcscf.workflows.ground_errors import ground_errors


@dataclass(frozen=True, eq=False)
class GroundState(Outcome):
    """A self-consistent state. All values are in atomic units, for one cell."""

    _solution: Solution = field(repr=False)
    exchange_error: Mapping[str, float] = field(default_factory=dict, repr=False)
    """The estimated error of the "energy" and the "gap", where periodic exact exchange is fitted by cells."""
    warnings: tuple[RunWarning, ...] = field(default_factory=collected, repr=False)
    """Those of the whole run up to this result, each with a stable `code` and its `message`."""

    @property
    def exact_exchange_share(self) -> float | None:
        """Of sc-hybrid."""
        functional = self._system.functional
        return functional.full_exchange if functional.follows_the_screening else None

    @property
    def _system(self) -> System:
        return self._solution.given

    @property
    def settings(self) -> Settings:
        """The options of the run. `run_scf(atoms, **settings)` repeats it."""
        return self._system.settings

    @property
    def atoms(self) -> Atoms:
        """A copy of the structure that the results refer to."""
        return self._system.atoms.copy()

    @property
    def kmesh(self) -> tuple[int, ...]:
        """For a skewed cell the default is on reduced vectors. For listed points it is a mesh about as dense."""
        return self._system.mesh.size

    @property
    def kpoints(self) -> Array:
        """The irreducible k points: Cartesian, in 1/bohr."""
        return self._system.kpoints.with_weight().vectors.copy()

    @property
    def kweights(self) -> Array:
        return self._system.kpoints.with_weight().weights.copy()

    @property
    def fundamental_gap(self) -> float | None:
        """As `gap`, but sought between the points of the mesh too."""
        return self._gaps[0]

    @property
    def direct_gap(self) -> float | None:
        """The least at one k and of one spin, between the points of the mesh too; None for a metal."""
        return self._gaps[1]

    @property
    def _gaps(self) -> tuple[float | None, float | None]:
        with alone(), blas_threads(1):
            return reported_gaps(self._solution)

    @property
    def mesh_error(self) -> dict[str, float]:
        """With estimate_errors: of the "forces_ev_per_angstrom", the "pressure_gpa" and the "gap_ev" that it has."""
        return dict(self._errors.mesh)

    @property
    def basis_error(self) -> dict[str, float]:
        """As `mesh_error`."""
        return dict(self._errors.basis)

    @property
    def _errors(self) -> Errors:
        with alone(), blas_threads(1):
            return ground_errors(self._solution)

    @property
    def electrons(self) -> float:
        """Integrated from the density matrix."""
        return self._solution.copies * float((self._solution.density_sx @ self._solution.hamiltonian.overlap_x).sum())

    @property
    def magnetic_moment(self) -> float:
        return float(self._mulliken_moments.sum())

    @property
    def magnetic_moments(self) -> Array:
        """Of each atom: by Mulliken's partition, but by projection in a large basis, where that fails."""
        is_projected = self._system.is_polarised and self._system.has_a_large_basis
        projected = self.projected_moments if is_projected else None
        return self._mulliken_moments if projected is None else projected

    @property
    def _mulliken_moments(self) -> Array:
        counts_sa = moments.mulliken_populations(self._solution).sum(axis=2)
        return self._solution.system.spin_direction * (counts_sa[0] - counts_sa[-1]) + 0.0

    @property
    def mulliken_populations(self) -> Array:
        """[atom, l]: the electrons in the s, p, d, ... functions of each atom."""
        return moments.mulliken_populations(self._solution).sum(axis=0)

    @property
    def mulliken_charges(self) -> Array:
        return self._system.charges_a - self.mulliken_populations.sum(axis=1)

    @property
    def projected_populations(self) -> Array | None:
        """[atom, l]: by projection on the free atoms' orbitals, which diffuse functions do not upset."""
        return None if (counts := self._projected_sal) is None else counts.sum(axis=0)

    @property
    def projected_charges(self) -> Array | None:
        return None if (counts := self._projected_sal) is None else self._system.charges_a - counts.sum(axis=(0, 2))

    @property
    def projected_moments(self) -> Array | None:
        if (counts := self._projected_sal) is None:
            return None
        return self._system.spin_direction * (counts[0] - counts[-1]).sum(axis=1) + 0.0

    @property
    def hubbard_occupations(self) -> dict[int, Array]:
        """[spin, m, m'] for each atom with a U, from 0 to 1. The real harmonics are in PySCF's order."""
        if not self._system.hubbard:
            return {}
        with alone(), blas_threads(1):
            found = self._solution.remembered("shells", lambda: shell_occupations(self._solution))
        sites = by_given_atom(self._solution, np.arange(len(self._solution.system.species_a))).tolist()
        return {a: found[site][:: self._system.spin_direction].copy() for a, site in enumerate(sites) if site in found}

    @property
    def dipole(self) -> Array | None:
        """Of a molecule. An ion's is about the origin."""
        return None if self._system.structure.dimension else moments.open_dipole(self._solution)

    @property
    def dipole_across(self) -> Array | None:
        """Of a chain or a slab: the part at right angles to the periodic directions."""
        return moments.open_dipole(self._solution) if self._system.structure.dimension in (1, 2) else None

    @property
    def quadrupole(self) -> Array | None:
        """Of a molecule: Σ q (3 r r − r²)/2, about the origin."""
        return None if self._system.is_solid else moments.quadrupole(self._solution)

    def anisotropy(self, directions: Any = CARTESIAN_AXES) -> tuple[Array, float]:
        """Of a magnet with spin_orbit: the energy with its moments along each direction, and their k mesh error.

        The energies are above the lowest of them, by the force theorem.
        """
        with alone(), blas_threads(1):
            energies, mesh_error = anisotropy(self._solution, directions)
        return energies.copy(), mesh_error

    def to_pyscf(self, refine: bool = True) -> Any:
        """A converged PySCF mean-field object with these orbitals; for a solid, on the whole k mesh.

        PySCF's periodic exact exchange and density fitting differ a little from ours, and its shifted mesh does not
        stand for its images. So with any of these, PySCF goes on from these orbitals until they are its own, unless
        `refine` is false.
        """
        from pbcscf.results.pyscf_export import mean_field  # PySCF's drivers are slow to import

        return mean_field(self._solution, refine)

    @property
    def _projected_sal(self) -> Array | None:
        with alone(), blas_threads(1):  # a script may ask on one rank only
            return projected_populations(self._solution)


def as_ground_state(solution: Solution, known: GroundState | None = None) -> GroundState:
    """`known` itself, if that holds this solution."""
    return (
        known
        if known and solution_of(known) is solution
        else GroundState(
            **given_outcome(solution), _solution=solution, exchange_error=checked_exchange_errors(solution)
        )
    )


def solution_of(ground: GroundState) -> Solution:
    """The one door from a public result to the working state behind it."""
    if not isinstance(ground, GroundState):
        raise InputError(f"This needs a converged ground state, not {type(ground).__name__}. Pass that of run_scf.")
    return ground._solution  # noqa: SLF001
