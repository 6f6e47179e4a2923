"""How the modes couple to light. All is in atomic units, for one cell; docs/theory/lattice-response.md has the laws."""

from dataclasses import dataclass

import numpy as np

from pbcscf._types import Array
from pbcscf.properties.vibrations.modes import Modes, signed_root
from pbcscf.system.settings import SpectrumSettings

_KELVIN_PER_WAVENUMBER = 1.438777
"""hc/k, for 1 cm⁻¹."""


def raman_activities(tensors_mab: Array) -> Array:
    """The Raman activity of a powder or a gas: 45 a² + 7 γ², with each tensor's mean a and anisotropy γ."""
    means = np.trace(tensors_mab, axis1=1, axis2=2) / 3
    return 45 * means**2 + 10.5 * ((tensors_mab - means[:, None, None] * np.eye(3)) ** 2).sum(axis=(1, 2))


def stokes_intensities(frequencies_per_cm: Array, activities: Array, settings: SpectrumSettings) -> Array:
    """A powder's Stokes intensities, relative to the strongest: activity × (ν_L − ν)⁴ (n + 1)/ν, with Bose's n."""
    shifts = np.where(frequencies_per_cm > 0, frequencies_per_cm, np.inf)
    thermal = -1 / np.expm1(-_KELVIN_PER_WAVENUMBER * shifts / max(settings.temperature, 1e-9))
    lines = activities * (activities > 1e-9) * np.maximum(1e7 / settings.laser - shifts, 0) ** 4 * thermal / shifts
    return lines / (lines.max() or 1)


@dataclass(frozen=True, eq=False)
class Oscillators:
    squares_m: Array  # ω²
    polarities_ma: Array
    """The mode polarities p = Σ Z* u."""
    raman_mab: Array | None
    """The Raman tensors R = Σ (∂α/∂u) u."""
    volume: float

    @classmethod
    def of(cls, modes: Modes, charges: Array, alpha_derivatives: Array | None, volume: float) -> "Oscillators":
        patterns = modes.patterns_max * modes.vibrates_m[:, None, None]
        raman = None if alpha_derivatives is None else np.einsum("axij,max->mij", alpha_derivatives, patterns)
        return cls(modes.squares_m, np.einsum("aix,max->mi", charges, patterns), raman, volume)

    def _amplitudes(self, frequencies_w: Array, width: float = 0.0) -> Array:
        """[w, m, a]: each mode's amplitude p/(ω² − Ω² − iΩΓ) in a unit field of frequency Ω along a."""
        denominators = self.squares_m - (frequencies_w * (frequencies_w + (1j * width if width else 0)))[:, None]
        return self.polarities_ma / np.where(self.squares_m == 0, 1, denominators)[..., None]

    def epsilon(self, frequencies_w: Array, width: float = 0.0) -> Array:
        """[w, a, b]: the modes' part of ε(Ω), (4π/V) Σ p pᵀ/(ω² − Ω² − iΩΓ). Γ is the full `width` at half height."""
        return 4 * np.pi / self.volume * self.polarities_ma.T @ self._amplitudes(frequencies_w, width)

    def longitudinal(self, direction: Array, epsilon: Array, beta: Array | None) -> tuple[Array, Array | None]:
        """The frequencies and the Raman tensors for q → 0 along `direction`, with the LO modes' macroscopic field."""
        along, vibrates = self.polarities_ma @ direction, self.squares_m != 0
        fields_m = -4 * np.pi / self.volume * along / (direction @ epsilon @ direction)
        squares, mixing, block = np.zeros(len(along)), np.eye(len(along)), np.ix_(vibrates, vibrates)
        squares[vibrates], mixing[block] = np.linalg.eigh((np.diag(self.squares_m) - np.outer(along, fields_m))[block])
        order = np.argsort(squares, kind="stable")
        if self.raman_mab is None or beta is None:
            return signed_root(squares[order]), None
        tensors = self.raman_mab + fields_m[:, None, None] * (beta @ direction)
        return signed_root(squares[order]), np.tensordot(mixing.T[order], tensors, 1)

    def coupling(self, epsilon: Array) -> Array:
        """[m, m']: (4π/V) p·ε∞⁻¹·p′, the dynamical matrix's non-analytic (LO) term for all three directions at once."""
        return 4 * np.pi / self.volume * self.polarities_ma @ np.linalg.solve(epsilon, self.polarities_ma.T)

    def highest_frequency(self, epsilon: Array) -> float:
        """An upper bound on the LO frequencies in any direction, in Ha."""
        return float(np.sqrt(max(np.linalg.eigvalsh(np.diag(self.squares_m) + self.coupling(epsilon))[-1], 0)))

    def electro_optic(self, epsilon: Array, beta: Array) -> Array:
        """r [a, b, c] of Δ(1/ε)_ab = r_abc E_c, with the cell clamped (Veithen, doi:10.1103/PhysRevB.71.125107)."""
        assert self.raman_mab is not None
        slopes = beta + np.einsum("mab,mc->abc", self.raman_mab, self._amplitudes(np.zeros(1))[0])
        inverse = np.linalg.inv(epsilon)
        return -4 * np.pi / self.volume * np.einsum("ia,abc,bj->ijc", inverse, slopes, inverse)
