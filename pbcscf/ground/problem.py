"""The SCF of a Hamiltonian, in the form that the solvers take."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pbcscf._types import Array
from pbcscf.bands.kspace import KSpace
from pbcscf.errors import ConvergenceError, InputError
from pbcscf.ground.degeneracy import FreeTurns
from pbcscf.ground.preconditioner.screening import Screened, Screening
from pbcscf.ground.preconditioner.sites import Sites
from pbcscf.ground.preconditioner.susceptibility import OccupiedBands
from pbcscf.ground.trials import Trials
from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.hamiltonian.integrals.free_atom import free_atom
from pbcscf.solvers.algebra.purification import purified_density
from pbcscf.solvers.problem import Filled, Point
from pbcscf.solvers.roothaan import dagger, integer_occupations, least_gap, occupied_part, scf_error, weighted_projector
from pbcscf.solvers.smearing import Filling, Smearing
from pbcscf.system.system import Spin, System


@dataclass(frozen=True, eq=False)
class Built:
    """What a Point holds beyond that which solvers use."""

    energies: dict[str, float]
    screened: Screened | None
    """The bands of the trial matrix, if it was diagonalised."""
    levels: list[Array] = field(default_factory=list)

    @property
    def fermi_level(self) -> float | None:
        """The Fermi level of the trial matrix in Ha, if it was smeared."""
        return self.screened.bands.fermi_level if self.screened else None


class Matrices(NamedTuple):
    density_sx: Array
    fock_sx: Array


class ScfProblem:
    latest: Matrices
    """The lattice matrices of the last point alone are kept, as in a large cell they take most of the memory."""

    def __init__(
        self, system: System, hamiltonian: Hamiltonian, space: KSpace, smearing: Smearing | None, history: int
    ) -> None:
        self.history, self._smeared_count = history, system.orbital_count
        self.system, self.hamiltonian, self.space, self.smearing = system, hamiltonian, space, smearing
        self.division = space.division
        self.weights_k, self.occupation, self.bands_s = self.division.weights_k, system.occupation, system.bands_s
        self.is_open_shell, self.is_smeared = system.spin is Spin.RESTRICTED_OPEN, smearing is not None
        self.is_variational = smearing is None or smearing.is_monotonic
        has_open_atoms = any(
            free_atom(species).has_open_shell(l) for species in system.species.values() for l in (2, 3)
        )
        self.has_soft_modes = self.is_smeared or system.is_polarised or has_open_atoms
        self.sites, self._turns = Sites(system, space), FreeTurns(system, space)
        may_screen = system.settings.solver == "auto" and not (system.settings.purification or self.is_open_shell)
        is_screened = may_screen and self.sites.count > 1
        self.screening = Screening(system, space, self.sites, self.is_smeared) if is_screened else None
        self.trials = Trials(system, space, hamiltonian.pairs.size, self.sites if self.screening else None)

    def filling(self, levels_ski: Array) -> Filling:
        assert self.smearing is not None
        system = self.system
        electrons = [sum(system.electrons_s)] if system.has_free_moment else system.electrons_s
        return self.smearing.fill(levels_ski, system.kpoints.weights, electrons, system.spinor_size)

    def levels_of(self, point: Point) -> Array:
        """[s, k, n]: the eigenvalues of the point's built Fock matrix in Ha. They are kept, as several checks ask."""
        if not point.state.levels:
            point.state.levels.append(self.space.levels(point.fock_skmn))
        return point.state.levels[0]

    def gap_of(self, point: Point) -> float:
        """The gap on the mesh in Ha, for integer occupations: that of the trial matrix, or else of the built one."""
        levels = point.state.screened.bands.levels_ski if point.state.screened else self.levels_of(point)
        return least_gap(levels[:, self.system.kpoints.weights > 0], self.bands_s)

    def projector(self, fock_skmn: Array) -> Array:
        if self.system.settings.purification:
            return self.space.joined(lambda batch: self._purified(self.space.part(fock_skmn, batch)), "purifying")
        levels, orbitals = self.space.eigenpairs(fock_skmn, max(self.bands_s))
        return self._density(orbitals, integer_occupations(levels.shape, self.bands_s))

    def _purified(self, fock_skmn: Array) -> Array:
        density = purified_density(fock_skmn, self.bands_s)
        if density is None:
            raise InputError("Purification found no gap between the filled and the empty orbitals. Run without it.")
        return density

    def _density(self, orbitals: Array, occupations: Array) -> Array:
        return self.space.joined(
            lambda i: weighted_projector(self.space.part(orbitals, i), occupations[:, self.space.batches[i]])
        )

    def bands_of(self, trial_skmn: Array) -> OccupiedBands:
        count = self.screening.orbital_count if self.screening else max(self.bands_s) + 1
        if self.smearing is None:
            levels, orbitals = self.space.eigenpairs(trial_skmn, count)
            return OccupiedBands(levels, orbitals, integer_occupations(levels.shape, self.bands_s))
        levels, orbitals = self.space.eigenpairs(trial_skmn, max(count, self._smeared_count))
        filling = self.filling(levels)
        if (needed := occupied_part(filling.occupations_ski)) > orbitals.shape[-1]:
            orbitals = self.space.eigenpairs(trial_skmn, needed)[1]
        self._smeared_count = needed + 4 + needed // 8
        return OccupiedBands(
            levels,
            orbitals[..., : max(count, occupied_part(filling.occupations_ski))].copy(),
            filling.occupations_ski,
            filling.entropy_term,
            float(filling.fermi_levels_s.max()),
            self.smearing.slopes(levels, filling),
        )

    def _screened(self, trial: Array, last: Screened | None) -> Screened:
        if self.screening is None:
            none = self.trials.charges(trial)
            return Screened(self.bands_of(self.trials.operator(trial)), 0 * none, 0 * none[0])
        presumed_f = self.trials.charges(trial).sum(axis=0)
        parts = self.trials.fock_blocks(trial), self.trials.potentials(trial)
        return self.screening.screened(self.bands_of, parts, presumed_f, last)

    def fill(self, trial: Array, near: Point | None = None) -> Filled:
        vars(self).pop("latest", None)
        if self.system.settings.purification:
            return self._of_density(self.projector(self.trials.operator(trial)), trial)
        found = self._screened(trial, near.state.screened if near else None)
        if self.screening:
            trial = trial.copy()
            self.trials.potentials(trial)[:] += found.potentials_f
            self.trials.charges(trial)[:] = found.charges_sf
        return self._of_density(self._density(*found.bands.occupied), trial, found)

    def softening(self, point: Point) -> Callable[[Array, Array], Array]:
        if not (self.screening and self.sites.exchange_f.any()):
            return lambda step, change: step
        matrix = self.screening.answers(point.state.screened.bands)[0]

        def softened(step: Array, change: Array) -> Array:
            step, moved_sf = step.copy(), self.division.over_points(self.trials.potentials(change).copy())
            self.trials.potentials(step)[:] += (matrix @ moved_sf.ravel()).reshape(moved_sf.shape)
            return step

        return softened

    def interaction(self, fock_skmn: Array) -> Callable[[Array], Array] | None:
        if not self.screening:
            return None
        matrix = self.screening.answers(self.bands_of(fock_skmn))[1]
        return lambda change_skmn: self.sites.potential(
            (matrix @ self.sites.charges_of(change_skmn).ravel()).reshape(len(fock_skmn), -1)
        )

    def evaluate(self, trial: Array) -> Point:
        return self.fill(trial).build()

    def build(self, density_skmn: Array) -> Point:
        vars(self).pop("latest", None)
        return self._of_density(density_skmn).build()

    def _of_density(self, density_skmn: Array, trial: Array | None = None, found: Screened | None = None) -> Filled:
        space, bands = self.space, found.bands if found else None
        density_sx = space.lattice_density_of(*bands.occupied) if bands else space.lattice_density(density_skmn)
        dual = self.trials.dual(density_sx, density_skmn, found.charges_sf if found else 0.0)

        def build() -> Point:
            energies, fock_sx = self.hamiltonian.build(density_sx)
            if not np.isfinite(fock_sx.sum()):
                raise ConvergenceError("The functional is not finite at this density. Try another guess or precision.")
            if self.system.spin is Spin.SPINOR:
                energies = energies | {"spin-orbit": space.coupling_energy(density_skmn)}
            self.latest = Matrices(density_sx, fock_sx)
            fock, fock_skmn = self.trials.of(fock_sx, density_skmn, frozen := self._turns.directions(density_skmn))
            self.trials.charges(fock)[:] = found.charges_sf if found else 0.0
            entropy_term = bands.entropy_term if bands else 0.0
            return Point(
                fock=fock,
                error_kx=self._error(fock_skmn, density_skmn, bands),
                state=Built(energies, found),
                division=self.division,
                energy=float(sum(energies.values()) + entropy_term),
                entropy_term=entropy_term,
                density=dual,
                density_skmn=density_skmn,
                fock_skmn=fock_skmn,
                trial=fock if trial is None else trial,
                frozen=frozen,
            )

        return Filled(dual if trial is None else trial, dual, build)

    def _error(self, fock_skmn: Array, density_skmn: Array, bands: OccupiedBands | None) -> Array:
        """[k, x]: `scf_error` over √(filled bands), in Ha. Products with D go through the few filled orbitals."""
        space = self.space

        def of_batch(batch: int) -> Array:
            if bands is None:
                return scf_error(space.part(fock_skmn, batch) @ space.part(density_skmn, batch))[None]
            own, points = space.part(bands.occupied[0], batch), space.batches[batch]
            acted = space.part(fock_skmn, batch) @ own
            if self.smearing:
                acted -= own * bands.levels_ski[:, points, None, : own.shape[-1]]
            return scf_error((acted * bands.occupied[1][:, points, None]) @ dagger(own), self.is_smeared)[None]

        error_kx = space.joined(of_batch)[0]
        error_kx /= np.sqrt(sum(self.bands_s))
        return error_kx
