"""The result of an SCF."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from types import MappingProxyType

import numpy as np
from ase import Atoms

from pbcscf._types import Array
from pbcscf.ground.orbitals import levels_at
from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.solvers.roothaan import band_edges
from pbcscf.solvers.stopping import Cycle
from pbcscf.system.settings import Settings
from pbcscf.system.system import System


@dataclass(frozen=True, eq=False)
class Immutable:
    """A frozen result whose arrays and mappings are read-only too."""

    def __post_init__(self) -> None:
        for entry in fields(self):
            value = getattr(self, entry.name)
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            elif isinstance(value, dict):
                object.__setattr__(self, entry.name, MappingProxyType(value))


@dataclass(frozen=True, eq=False)
class GroundState(Immutable):
    """A self-consistent state. All values are in atomic units, for one cell."""

    energy: float
    converged: bool
    energy_terms: Mapping[str, float] = field(repr=False)
    history: tuple[Cycle, ...] = field(repr=False)
    """The energy and the error norm of each Fock build."""
    eigenvalues: Array = field(repr=False)
    """[spin, k, band] at `kpoints`; infinite where a dependent combination was dropped."""
    _system: System = field(repr=False)
    _hamiltonian: Hamiltonian = field(repr=False)
    _fock_sx: Array = field(repr=False)
    _density_sx: Array = field(repr=False)

    @property
    def cycles(self) -> int:
        """The number of Fock builds."""
        return len(self.history)

    @property
    def settings(self) -> Settings:
        return self._system.settings

    @property
    def atoms(self) -> Atoms:
        """A copy of the structure that the results refer to."""
        return self._system.atoms.copy()

    @property
    def kmesh(self) -> tuple[int, ...]:
        return self._system.mesh.size

    @property
    def kpoints(self) -> Array:
        """The irreducible k points: Cartesian, in 1/bohr."""
        return self._system.kpoints.vectors[self._system.kpoints.weights > 0]

    @property
    def kweights(self) -> Array:
        return self._system.kpoints.weights[self._system.kpoints.weights > 0]

    @property
    def electrons(self) -> float:
        """Integrated from the density matrix."""
        return float((self._density_sx @ self._hamiltonian.overlap_x).sum())

    @property
    def magnetic_moment(self) -> float:
        counts = self._density_sx @ self._hamiltonian.overlap_x
        return float(counts[0] - counts[-1])

    @property
    def _edges(self) -> tuple[float, float]:
        filled, empty = band_edges(self.eigenvalues, self._system.bands_s)
        return float(filled.max()), float(empty.min())

    @property
    def gap(self) -> float | None:
        """From the highest filled level on the mesh to the lowest empty one; None if the basis has no empty one."""
        filled, empty = self._edges
        return empty - filled if np.isfinite(empty) else None

    @property
    def fermi_level(self) -> float:
        """The middle of the gap."""
        return self._edges[0] + (self.gap or 0) / 2

    def _levels_at(self, vectors_k: Array) -> Array:
        return levels_at(self._hamiltonian, self._fock_sx, vectors_k, self._system.overlap_threshold)
