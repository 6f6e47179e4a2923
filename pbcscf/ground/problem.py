"""The SCF of a Hamiltonian, in the form that the solvers take."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pbcscf._types import Array
from pbcscf.errors import ConvergenceError, InputError
from pbcscf.ground.kspace import KSpace
from pbcscf.ground.screening import Bands, Screening, can_slosh
from pbcscf.ground.trials import Trials
from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.solvers.problem import Point
from pbcscf.solvers.purification import purified_density
from pbcscf.solvers.roothaan import least_gap, occupied_part, scf_error, weighted_projector, whole_occupations
from pbcscf.solvers.smearing import Filling, Smearing
from pbcscf.system.system import System


@dataclass(frozen=True, eq=False)
class Built:
    """What a Point holds beyond that which solvers use."""

    energies: dict[str, float]
    gap: float | None = None
    """Of the trial matrix, if it was diagonalised and filled with whole bands."""
    fermi_level: float | None = None
    """Of the trial matrix, if it was smeared."""
    levels: list[Array] = field(default_factory=list)


class Matrices(NamedTuple):
    density_sx: Array
    fock_sx: Array


class ScfProblem:
    latest: Matrices
    """Those of the last point alone are kept, as in a large cell they take most of the memory."""

    def __init__(
        self, system: System, hamiltonian: Hamiltonian, space: KSpace, smearing: Smearing | None, history: int
    ) -> None:
        self.history = history
        self.system, self.hamiltonian, self.space, self.smearing = system, hamiltonian, space, smearing
        self.division = space.division
        self.weights_k, self.occupation, self.bands_s = self.division.weights_k, system.occupation, system.bands_s
        self._screening = Screening(system, space) if can_slosh(system) and not system.settings.purification else None
        self.trials = Trials(system, space, hamiltonian.pairs.size, needs_blocks=bool(self._screening))
        self.is_open_shell, self.is_screened = self.trials.is_open_shell, bool(self._screening)
        self._bands: Bands

    def filling(self, levels_ski: Array) -> Filling:
        assert self.smearing is not None
        electrons = self.system.electrons_s
        return self.smearing.fill(
            levels_ski, self.system.kpoints.weights, [sum(electrons)] if self.system.has_free_moment else electrons
        )

    def levels_of(self, point: Point) -> Array:
        """Of its built Fock matrix. Several checks ask for those of the last point."""
        if not point.state.levels:
            point.state.levels.append(self.space.levels(point.fock_skmn))
        return point.state.levels[0]

    def projector(self, fock_skmn: Array) -> Array:
        if self.system.settings.purification:
            return self.space.joined(lambda batch: self._purified(self.space.part(fock_skmn, batch)), "purifying")
        levels, orbitals = self.space.eigenpairs(fock_skmn, max(self.bands_s))
        return self._density(orbitals, whole_occupations(levels.shape, self.bands_s))

    def _purified(self, fock_skmn: Array) -> Array:
        density = purified_density(fock_skmn, self.bands_s)
        if density is None:
            raise InputError("Purification found no gap between the filled and the empty orbitals. Run without it.")
        return density

    def _density(self, orbitals: Array, occupations: Array) -> Array:
        return self.space.joined(
            lambda i: weighted_projector(self.space.part(orbitals, i), occupations[:, self.space.batches[i]])
        )

    def evaluate(self, trial: Array) -> Point:
        vars(self).pop("latest", None)
        if self.system.settings.purification:
            return self.build(self.projector(self.trials.operator(trial)))
        if self.smearing is None:
            count = self._screening.orbital_count if self._screening else max(self.bands_s)
            levels, orbitals = self.space.eigenpairs(self.trials.operator(trial), count)
            self._bands = Bands(levels, orbitals, whole_occupations(levels.shape, self.bands_s))
            return self._of_bands(gap=least_gap(levels[:, self.system.kpoints.weights > 0], self.bands_s))
        levels, orbitals = self.space.eigenpairs(trial_skmn := self.trials.operator(trial))
        filling = self.filling(levels)
        count = max(occupied_part(filling.occupations_ski), self._screening.orbital_count if self._screening else 0)
        slopes = self.smearing.slopes(levels, filling)
        self._bands = Bands(levels, orbitals[..., :count].copy(), filling.occupations_ski, slopes)
        del orbitals
        return self._of_bands(filling, trial_skmn)

    def _of_bands(
        self, filling: Filling | None = None, trial_skmn: Array | None = None, gap: float | None = None
    ) -> Point:
        """Products with the density go through the filled orbitals, which are few."""
        count, space = occupied_part(self._bands.occupations_ski), self.space
        orbitals, occupations = self._bands.orbitals_skmi[..., :count], self._bands.occupations_ski[..., :count]
        density_sx = space.lattice_density_of(orbitals, occupations)
        built = self._built(density_sx, gap, float(filling.fermi_levels_s.max()) if filling else None)
        density_skmn = self._density(orbitals, occupations)
        fock, fock_skmn = self.trials.of(self.latest.fock_sx, density_skmn)

        def error(batch: int) -> Array:
            own, change = space.part(orbitals, batch), space.part(fock_skmn, batch)
            change = change if trial_skmn is None else change - space.part(trial_skmn, batch)
            product = (change @ own * occupations[:, space.batches[batch], None]) @ own.conj().swapaxes(2, 3)
            return scf_error(product, trial_skmn is not None)[None]

        return self._point(
            built, fock, fock_skmn, density_skmn, space.joined(error)[0], filling.entropy_term if filling else 0.0
        )

    def build(self, density_skmn: Array) -> Point:
        vars(self).pop("latest", None)
        built, space = self._built(self.space.lattice_density(density_skmn)), self.space
        fock, fock_skmn = self.trials.of(self.latest.fock_sx, density_skmn)
        error_kx = space.joined(
            lambda batch: scf_error(space.part(fock_skmn, batch) @ space.part(density_skmn, batch))[None]
        )[0]
        return self._point(built, fock, fock_skmn, density_skmn, error_kx, 0.0)

    def _built(self, density_sx: Array, gap: float | None = None, fermi_level: float | None = None) -> Built:
        energies, fock_sx = self.hamiltonian.build(density_sx)
        if not np.isfinite(fock_sx.sum()):
            raise ConvergenceError("The functional is not finite at this density. Try another guess or precision.")
        self.latest = Matrices(density_sx, fock_sx)
        return Built(energies, gap, fermi_level)

    def _point(
        self, built: Built, fock: Array, fock_skmn: Array, density_skmn: Array, error_kx: Array, entropy_term: float
    ) -> Point:
        error_kx /= np.sqrt(sum(self.bands_s))
        return Point(
            fock=fock,
            error_kx=error_kx,
            state=built,
            division=self.division,
            energy=float(sum(built.energies.values()) + entropy_term),
            entropy_term=entropy_term,
            density=self.trials.dual(self.latest.density_sx, density_skmn),
            density_skmn=density_skmn,
            fock_skmn=fock_skmn,
        )

    def precondition(self, residual: Array) -> Array:
        """Screens it with the bands of the latest trial matrix."""
        assert self._screening is not None
        answer_kmn, step = self._screening.answer(self._bands, self.trials.unpacked(residual))
        return step * (residual + self.trials.packed(answer_kmn))
