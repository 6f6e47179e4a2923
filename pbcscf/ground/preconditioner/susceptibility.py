"""The response χ₀ of independent electrons, between the charges of the model.

    χ_AB = Σ_ij (f_i − f_j)/(ε_i − ε_j) ⟨i|Q_A|j⟩⟨j|Q_B|i⟩

It comes from the orbitals of the present cycle, so it knows of small gaps, of the Fermi surface and of vacuum.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from pbcscf._types import Array
from pbcscf.bands.kspace import KSpace
from pbcscf.ground.preconditioner.sites import Sites
from pbcscf.solvers.roothaan import dagger, occupied_part
from pbcscf.system.system import System

_LEAST_GAP = 0.002
"""In Ha. Without smearing, closer levels respond as if they were so far apart."""
_AS_GOOD_AS_WHOLE = 1e-6
"""An occupation within this of 0 or 1 counts as an integer, which spares the pairs that do not respond."""
_PAIRS_IN_CHUNK = 4_000_000  # the matrix elements ⟨i|Q|j⟩ that are held at once: a bound on the memory


@dataclass(frozen=True, eq=False)
class OccupiedBands:
    """All levels and the lower orbitals of a trial matrix, filled."""

    levels_ski: Array
    orbitals_skmi: Array
    occupations_ski: Array
    entropy_term: float = 0.0
    fermi_level: float | None = None
    fermi_slopes_ski: Array | None = None
    """−df/dε in 1/Ha, with smearing."""

    @cached_property
    def occupied(self) -> tuple[Array, Array]:
        """The orbitals that hold any electrons, and their occupations."""
        count = occupied_part(self.occupations_ski)
        return self.orbitals_skmi[..., :count], self.occupations_ski[..., :count]


class Susceptibility:
    def __init__(self, system: System, space: KSpace, sites: Sites) -> None:
        self._system, self._space, self._sites = system, space, sites

    def by_spin(self, bands: OccupiedBands, trial_skmn: Array | None = None) -> Array:
        """[s, A, s, B]: χ₀ in 1/Ha between the charges; last, with the change from the bands' own matrix to a trial."""
        found_s = self._space.summed(lambda batch: self._at_a_fixed_level(bands, trial_skmn, batch), "screening")
        total, states_s = block_diag(*found_s[..., :-1]), found_s[..., -1]
        # Each Fermi level moves so that its electrons stay as many.
        for states in [states_s.ravel()] if self._system.has_free_moment else block_diag(*states_s):
            at_the_level = states.reshape(states_s.shape)[:, : len(self._sites.each)].sum()
            total += np.outer(states, states) / max(at_the_level, 1e-12)
        return total.reshape(*states_s.shape, *states_s.shape)

    def _strengths(self, bands: OccupiedBands, points: slice) -> Array:
        """[s, k, i, j]: −(f_i − f_j)/(ε_i − ε_j) with its weight, for j that holds electrons. Each pair counts once."""
        size, filled = bands.orbitals_skmi.shape[-1], occupied_part(bands.occupations_ski, _AS_GOOD_AS_WHOLE)
        levels, occupations = bands.levels_ski[:, points, :size], bands.occupations_ski[:, points, :size]
        slopes = 0 * levels if bands.fermi_slopes_ski is None else bands.fermi_slopes_ski[:, points]
        gaps, steps = (
            levels[..., None] - levels[..., None, :filled],
            occupations[..., None, :filled] - occupations[..., None],
        )
        strengths = np.where(np.abs(gaps) > 1e-6, steps / np.where(gaps, gaps, 1), slopes[..., None, :filled])
        strengths = np.clip(strengths, 0, 1 / _LEAST_GAP if bands.fermi_slopes_ski is None else None)
        orders = 1 + np.sign(np.arange(size)[:, None] - np.arange(filled))
        return strengths * orders * self._system.occupation * self._system.kpoints.weights[points, None, None]

    def _at_a_fixed_level(self, bands: OccupiedBands, trial_skmn: Array | None, batch: int) -> Array:
        """[s, A, B], and in a last column the expectation of A in the states at the Fermi level."""
        space, points, count = self._space, self._space.batches[batch], self._sites.count + 1
        strengths_skij = self._strengths(bands, points)
        spins, point_count, size, filled = strengths_skij.shape
        full = int((bands.occupations_ski[:, points] > 1 - _AS_GOOD_AS_WHOLE).all(axis=(0, 1)).cumprod().sum())
        found, step = np.zeros((spins, count, count + 1)), max(_PAIRS_IN_CHUNK // (count * filled * point_count), 16)
        for spin, orbitals_kmi in enumerate(space.part(bands.orbitals_skmi, batch)):
            factors = [(dagger(left), right[..., :filled]) for left, right in self._sites.factors(batch, orbitals_kmi)]
            if trial_skmn is not None:
                own_kmj, levels_kj = orbitals_kmi[..., :filled], bands.levels_ski[spin, points, None, :filled]
                factors.append(
                    (dagger(orbitals_kmi), space.part(trial_skmn, batch)[spin] @ own_kmj - own_kmj * levels_kj)
                )
            for rows in (slice(start, start + step) for start in range(full, size, step)):
                roots_kij = np.sqrt(strengths_skij[spin, :, rows])
                elements = np.zeros((count, *roots_kij.shape), dtype=orbitals_kmi.dtype)
                for (left, right), out in zip(factors, elements, strict=False):
                    np.matmul(left[:, rows], right, out=out)
                elements *= roots_kij
                flat = elements.reshape(count, -1).view(float)
                found[spin, :, :-1] -= flat @ flat.T
                on_diagonal = elements.diagonal(rows.start, 2, 3).real * roots_kij.diagonal(rows.start, 1, 2)
                found[spin, :, -1] += on_diagonal.sum(axis=(1, 2))
        return found
