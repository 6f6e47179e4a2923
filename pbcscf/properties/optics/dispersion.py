"""ε of a crystal at any frequency at which it is transparent, from a scan."""

from collections.abc import Callable

import numpy as np

from pbcscf._types import Array
from pbcscf.properties.optics.phase_matching import TYPES, highest_matched
from pbcscf.system.settings import EV_NANOMETRES


class DispersionCurve:
    def __init__(
        self,
        omega_ev: Array,
        epsilon_wab: Array,
        of_modes: Callable[[Array], Array] | None = None,
        lowest_ev: float = 0,
    ) -> None:
        """The electrons' (ε − 1)⁻¹ is nearly linear in ω². With the modes' part the curve begins at `lowest_ev`."""
        from scipy.interpolate import CubicSpline  # slow to import

        self.lowest_ev, self.highest_ev, self._of_modes = lowest_ev, float(omega_ev[-1]), of_modes
        self._spline = CubicSpline(omega_ev**2, np.linalg.inv(epsilon_wab - np.eye(3)))

    def epsilon(self, omega_ev: Array) -> Array:
        return (
            np.eye(3) + np.linalg.inv(self._spline(omega_ev**2)) + (self._of_modes(omega_ev) if self._of_modes else 0)
        )

    def table(self) -> tuple[Array, Array]:
        """Photon energies in eV, and ε at each: from the edge down to 2000 nm, or to a fifth of the edge."""
        lowest = max(min(EV_NANOMETRES / 2000, self.highest_ev / 5), self.lowest_ev, 1e-3)
        return (omega_ev := np.geomspace(lowest, self.highest_ev, 80)), self.epsilon(omega_ev)

    def indices(self, omega_ev: Array) -> Array:
        """[frequency, 3]: the principal refractive indices n = √ε, rising."""
        return np.sqrt(np.linalg.eigvalsh(self.epsilon(omega_ev)))

    def shortest_matched_wavelengths(self) -> dict[str, float]:
        """The shortest phase-matched fundamental in nm, by type. "scanned", the curve's end, may be what limits it."""
        fundamentals = np.linspace(self.lowest_ev, self.highest_ev / 2, 4001)[1:]
        highest = {f"type{kind}": highest_matched(fundamentals, self.indices, kind) for kind in TYPES}
        return {
            name: float(EV_NANOMETRES / omega)
            for name, omega in (highest | {"scanned": fundamentals[-1]}).items()
            if omega
        }
