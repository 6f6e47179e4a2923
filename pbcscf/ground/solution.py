"""A self-consistent solution, as the response and the properties take it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from pbcscf._types import Array
from pbcscf.bands.bands import Bands
from pbcscf.ground.checkpoint import Snapshot
from pbcscf.ground.outcome import Outcome
from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.hamiltonian.lattice.adoption import Layout
from pbcscf.runtime.warnings import RunWarning
from pbcscf.system.settings import Settings
from pbcscf.system.structure import Structure
from pbcscf.system.system import System

_Value = TypeVar("_Value")


@dataclass(frozen=True, eq=False)
class Trail:
    meshed: Structure
    """Where the k mesh was chosen."""
    checked: Structure
    """Where a lower state was last looked for."""
    least_gap: float
    """In Ha: the narrowest gap with which this state was found to be the lowest."""
    meshed_gap: float
    """In Ha: the direct gap on the k mesh, when that was last found to be dense enough."""
    earlier: tuple[Snapshot, ...] = ()
    """This state at the geometries before, the latest first."""


@dataclass(frozen=True, eq=False)
class Solution(Outcome):
    """All is for the cell in which the work was done. With reduce_cell that is not the one that was `given`."""

    system: System
    hamiltonian: Hamiltonian
    fock_sx: Array
    density_sx: Array
    """The density matrix of each spin channel, summed over the irreducible k points only: not symmetrised."""
    weighted_density_x: Array
    currents_ax: Array | None = None
    """The spin currents of spinors, summed as the density is."""
    response_focks: tuple[Array, ...] = ()
    """The perturbed Fock matrices of each order, from a checkpoint or a coarser mesh, for a response to start from."""
    resumed: Snapshot | None = None
    """From a checkpoint: how far a response had refined this state, for the next one to go on from."""
    whole: System | None = None
    """The cell as given, if `system` is its primitive one."""
    scissor: float = 0.0
    """The scissor shift in Ha, by which a response raises the empty levels. The fields above do not include it."""
    doubts: tuple[RunWarning, ...] = ()
    """The warnings that it calls for, if it is the state that is reported."""
    trail: Trail | None = None
    """What is known of the path, if the state was followed from another geometry."""
    _remembered: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "_remembered", {})

    @property
    def given(self) -> System:
        return self.whole or self.system

    def with_given(self, system: System) -> "Solution":
        """The same solution, as if that had been asked for."""
        return replace(self, whole=system) if self.whole else replace(self, system=system)

    @property
    def copies(self) -> int:
        """The number of working cells in the given one."""
        return self.system.structure.copies

    @property
    def settings(self) -> Settings:
        return self.given.settings

    @property
    def kpoints(self) -> Array:
        return self.system.kpoints.with_weight().vectors

    @property
    def is_partly_filled(self) -> bool:
        return self.gap == 0 or bool(np.abs(self.occupations - self.occupations.round()).max() > 1e-6)

    def symmetrised(self, matrix_x: Array) -> Array:
        return self.hamiltonian.unique.symmetrise(matrix_x[None])[0]

    @property
    def total_x(self) -> Array:
        return self.symmetrised(self.density_sx.sum(axis=0) if len(self.density_sx) > 1 else self.density_sx[0])

    @property
    def spin_x(self) -> Array:
        return self.system.spin_direction * self.symmetrised(self.density_sx[0] - self.density_sx[-1])

    @property
    def bands(self) -> Bands:
        return Bands(self.system, self.hamiltonian, self.fock_sx, self.scissor)

    def snapshot(self, response_focks: tuple[Array, ...] = ()) -> Snapshot:
        layout = Layout.of(self.hamiltonian.pairs)
        return Snapshot(layout, self.symmetrised(self.density_sx), self.fock_sx, response_focks)

    def start_for_moved_atoms(self) -> Snapshot:
        return replace(self.snapshot(), fock_sx=None, anchor=self.hamiltonian.anchor)

    def remembered(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """For what is dear to derive from this solution, and is asked for more than once."""
        if key not in self._remembered:
            self._remembered[key] = make()
        return self._remembered[key]
