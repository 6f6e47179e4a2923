"""A preconditioner against charge sloshing, between atoms and between the shells of one atom.

A mixer's trial matrix X belongs to a density with the charges p of the model. The orbitals of X have other charges q,
and in a long cell or a flat band these differ by whole electrons. So the matrix that is filled is

    T = X + Σ_f v_f Q_f,    v = γ (q(T) − p)

To first order this is Newton's step (1 − K χ₀)⁻¹, with the model as the kernel K. Where first order fails, as when a
level crosses the Fermi level, the equation is solved by iteration. It is the maximum of a concave function, the band
energy of T less v·p + ½ v·γ⁻¹v, and takes no Fock build.
Kerker's preconditioner is the same step with the χ₀ of jellium.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from pbcscf._types import Array
from pbcscf.bands.kspace import KSpace
from pbcscf.ground.preconditioner.sites import Sites
from pbcscf.ground.preconditioner.susceptibility import OccupiedBands, Susceptibility
from pbcscf.hamiltonian.integrals.free_atom import free_atom
from pbcscf.runtime.work import agreed
from pbcscf.system.species import Species
from pbcscf.system.system import System

_EMPTY_BY_FILLED = 1.5
"""The empty orbitals in the sum for χ₀, over the filled ones. Higher ones add little to the response."""
_SEMICORE_DEPTH = 0.9  # in Ha below the atom's highest level: more than any 2s of the valence
_EMPTY_IN_A_METAL = 6
"""The fewest empty orbitals in χ₀ for each atom, as one with few electrons is still easily polarised."""
_SHARE_OF_THE_STEP, _MOST_PER_ATOM = 0.03, 1e-3
"""The energy of the charge that is left unscreened may be this share of the step's own, and so many Ha."""
_MOST_FILLINGS, _MOST_WITHOUT_SMEARING = 40, 8
"""Diagonalisations in a step. With integer occupations none solves it if the model would fill a level in part."""
_LONGEST_SHIFT = 0.3
"""In Ha: the most that one iteration shifts the potentials against each other, as χ₀ holds only for small shifts."""
_LEAST_STIFFNESS = 0.07
"""A floor on a mode's curvature, over that of independent electrons. The model's exchange is known no better."""


class Screened(NamedTuple):
    bands: OccupiedBands
    charges_sf: Array
    potentials_f: Array


class _Attempt(NamedTuple):
    screened: Screened
    moved_f: Array
    """The q − p that was assumed."""
    missed_f: Array
    """By how much the true one exceeds that."""
    value: float
    """The value of the concave function, in Ha."""


class _End(NamedTuple):
    """One end of the bracket of a line search."""

    length: float
    value: float
    slope: float


def _where_tangents_meet(low: _End, high: _End) -> float:
    """The next length of a line search. Tangents find the kink where a flat band crosses the Fermi level."""
    width = high.length - low.length
    share = (high.value - low.value - high.slope * width) / ((low.slope - high.slope) * width)
    return low.length + width * float(np.clip(share, 0.05, 0.95))


def _semicore_bands(species: Species) -> int:
    levels = free_atom(species).occupied_orbitals()[0]
    return int((levels < levels.max(initial=-np.inf) - _SEMICORE_DEPTH).sum())


class Screening:
    def __init__(self, system: System, space: KSpace, sites: Sites, is_smeared: bool) -> None:
        self._system, self._sites, self._susceptibility = system, sites, Susceptibility(system, space, sites)
        filled, size = max(system.bands_s), system.spinor_size
        empty = _EMPTY_BY_FILLED * filled
        if is_smeared:  # a metal screens by its outer shells
            outer = filled - size * sum(map(_semicore_bands, system.species_a))
            empty = max(_EMPTY_BY_FILLED * outer, size * _EMPTY_IN_A_METAL * len(system.species_a))
        self.orbital_count = min(filled + int(empty) + 4 * size, system.orbital_count)

    def screened(
        self,
        fill: Callable[[Array], OccupiedBands],
        trial: tuple[Array, Array],
        presumed_f: Array,
        near: Screened | None,
    ) -> Screened:
        """The bands of T, for X and p; with no p, those of X. A trial `near` it gives the first estimate.

        X is given as blocks, and the potentials [s, f] of a Σ v_f Q_f that is yet to be added to them.
        """
        fock_skmn, given_sf = trial
        gamma, weights_k = self._sites.gamma, self._system.occupation * self._system.kpoints.weights

        def attempt(moved_f: Array) -> _Attempt:
            potentials_f = gamma @ moved_f
            total_sf = given_sf + potentials_f
            bands = fill(fock_skmn + self._sites.potential(total_sf) if total_sf.any() else fock_skmn)
            charges_sf = self._sites.charges(*bands.occupied)
            energy = weights_k @ (bands.occupations_ski * bands.levels_ski).sum(axis=(0, 2)) + bands.entropy_term
            missed_f, value = (
                charges_sf.sum(axis=0) - presumed_f - moved_f,
                energy - potentials_f @ (presumed_f + moved_f / 2),
            )
            return _Attempt(Screened(bands, charges_sf, potentials_f), moved_f, missed_f, value)

        def missed_energy(found: _Attempt) -> float:
            return float(found.missed_f @ gamma @ found.missed_f) / 2

        moved_f, tolerance = np.zeros(len(gamma)), _MOST_PER_ATOM * len(self._system.species_a)
        if not presumed_f.any():
            return attempt(moved_f).screened
        if near:
            # The step to X is that to its blocks, and its potentials.
            steps_sab = np.tile(np.eye(len(gamma) + 1), (len(given_sf), 1, 1))
            steps_sab[:, :-1, -1] = given_sf
            by_spin = self._susceptibility.by_spin(near.bands, fock_skmn)
            response = np.tensordot(steps_sab, np.tensordot(by_spin, steps_sab, 2), ((0, 1), (0, 1)))
            moved_f = self._newton_step(response, near.charges_sf.sum(axis=0) + response[:-1, -1] - presumed_f)
            step = np.append(gamma @ moved_f, 1)
            tolerance = min(tolerance, max(-_SHARE_OF_THE_STEP * step @ response @ step / 2, 1e-16))
        best = attempt(moved_f)
        most = _MOST_WITHOUT_SMEARING if best.screened.bands.fermi_level is None else _MOST_FILLINGS
        attempts = islice(self._ascent(attempt, best), most)
        while missed_energy(best) > tolerance and (found := next(attempts, None)):
            best = min(best, found, key=missed_energy)
        return best.screened

    def _ascent(self, attempt: Callable[[Array], _Attempt], found: _Attempt) -> Iterator[_Attempt]:
        """Newton's method. Each line search ends where the slope has halved."""
        while True:
            start = found
            response = self._susceptibility.by_spin(start.screened.bands).sum(axis=(0, 2))
            direction_f = self._newton_step(response, start.missed_f)
            along_f = self._sites.gamma @ direction_f
            length = _LONGEST_SHIFT / max(np.ptp(np.append(along_f, 0)), _LONGEST_SHIFT)
            low, high = _End(0.0, start.value, first_slope := float(along_f @ start.missed_f)), None
            while True:
                yield (found := attempt(start.moved_f + length * direction_f))
                end = _End(length, found.value, float(along_f @ found.missed_f))
                low, high = (end, high) if end.slope > 0 else (low, end)
                if high is None or abs(end.slope) < first_slope / 2 or first_slope <= 0:
                    break
                length = _where_tangents_meet(low, high)

    @agreed
    def _newton_step(self, response: Array, missed_f: Array) -> Array:
        return np.linalg.solve(np.eye(len(missed_f)) - response[:-1, :-1] @ self._sites.gamma, missed_f)

    def answers(self, bands: OccupiedBands) -> tuple[Array, Array]:
        """[sf, sf]: two linear maps from the charges that a step moves to potentials that make it Newton's.

        The first adds exchange to a screened step, which lengthens it where an f shell turns. The second adds both
        screening and exchange to a step of independent electrons.
        """
        spins = len(bands.levels_ski)
        response = self._susceptibility.by_spin(bands)[:, :-1, :, :-1].reshape(spins * self._sites.count, -1)
        return _answers(
            response, np.tile(self._sites.gamma, (spins, spins)), np.tile(self._sites.exchange_f, spins) * spins / 2
        )


@agreed
def _answers(response: Array, coulomb: Array, exchange_f: Array) -> tuple[Array, Array]:
    screening, roots_f = np.linalg.inv(np.eye(len(response)) - response @ coulomb), np.sqrt(exchange_f)
    values, vectors = np.linalg.eigh(-screening @ response * np.outer(roots_f, roots_f))
    vectors *= roots_f[:, None]
    softening = -vectors / np.maximum(1 - values, _LEAST_STIFFNESS) @ vectors.T
    return softening, coulomb @ screening + screening.T @ softening @ screening
