"""The result of a response to a static field."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from pbcscf._types import Array
from pbcscf._units import VOLT_PER_METRE
from pbcscf.ground.state import GroundState, Immutable
from pbcscf.solvers.stopping import Cycle
from pbcscf.system.settings import ResponseSettings

_VOIGT = ([0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1])


@dataclass(frozen=True, eq=False)
class Response(Immutable):
    """μ = μ₀ + αE + βE²/2 + γE³/6, for one cell, with clamped nuclei, in the Cartesian frame of the input.

    Values are in atomic units unless their name gives another. A value is None where it was not asked for, or has
    no meaning in this dimension.
    """

    alpha: Array
    alpha_uncoupled: Array = field(repr=False)
    beta: Array | None = field(repr=False)
    gamma: Array | None = field(repr=False)
    mesh_error: Mapping[str, float]
    """The estimated relative error that the k mesh leaves in "alpha", "beta" and "gamma". Empty for a molecule."""
    converged: bool
    history: tuple[tuple[Cycle, ...], ...] = field(repr=False)
    """The cycles of the first order, and of the second if it was solved."""
    ground: GroundState = field(repr=False)
    """The state that responds: on a finer mesh than the one given, if the mesh was refined."""
    settings: ResponseSettings = field(repr=False)
    _beta_second_order: Array | None = field(repr=False)

    @property
    def cycles(self) -> tuple[int, ...]:
        """The Fock builds of each order."""
        return tuple(len(cycles) for cycles in self.history)

    def _per_measure(self, tensor: Array | None, dimension: int, factor: float = 1.0) -> Array | None:
        structure = self.ground._system.structure
        return factor * tensor / structure.measure if tensor is not None and structure.dimension == dimension else None

    def _tensors_per_measure(self, dimension: int) -> Mapping[str, Array] | None:
        scaled = {name: self._per_measure(getattr(self, name), dimension) for name in ("alpha", "beta", "gamma")}
        return {name: tensor for name, tensor in scaled.items() if tensor is not None} or None

    @property
    def per_length(self) -> Mapping[str, Array] | None:
        """A chain's "alpha", "beta" and "gamma" for one bohr of its length."""
        return self._tensors_per_measure(1)

    @property
    def per_area(self) -> Mapping[str, Array] | None:
        """A slab's "alpha", "beta" and "gamma" for one bohr² of its area."""
        return self._tensors_per_measure(2)

    @property
    def epsilon(self) -> Array | None:
        """A crystal's electronic dielectric tensor, 1 + 4πα/V."""
        susceptibility = self._per_measure(self.alpha, 3, 4 * np.pi)
        return None if susceptibility is None else np.eye(3) + susceptibility

    @property
    def epsilon_uncoupled(self) -> Array | None:
        susceptibility = self._per_measure(self.alpha_uncoupled, 3, 4 * np.pi)
        return None if susceptibility is None else np.eye(3) + susceptibility

    @property
    def chi2_pm_per_v(self) -> Array | None:
        """χ⁽²⁾ = 2πβ/V, in SI."""
        return self._per_measure(self.beta, 3, 2 * np.pi * 1e12 / VOLT_PER_METRE)

    @property
    def d_pm_per_v(self) -> Array | None:
        """d = χ⁽²⁾/2."""
        return None if self.chi2_pm_per_v is None else self.chi2_pm_per_v / 2

    @property
    def d_voigt_pm_per_v(self) -> Array | None:
        """d as the 3×6 table, with columns xx, yy, zz, yz, xz, xy."""
        return None if self.d_pm_per_v is None else self.d_pm_per_v[:, _VOIGT[0], _VOIGT[1]]

    @property
    def chi3_m2_per_v2(self) -> Array | None:
        """χ⁽³⁾ = 2πγ/3V, in SI."""
        return self._per_measure(self.gamma, 3, 2 * np.pi / 3 / VOLT_PER_METRE**2)

    @property
    def averages(self) -> Mapping[str, float] | None:
        """A molecule's orientational averages; docs/conventions.md defines them."""
        if self.ground._system.structure.dimension:
            return None
        mean = np.trace(self.alpha) / 3
        values = {"alpha_mean": mean, "alpha_anisotropy": np.sqrt(1.5) * np.linalg.norm(self.alpha - mean * np.eye(3))}
        if self.beta is not None:
            vector = np.linalg.norm(np.einsum("abb->a", self.beta))
            values["beta_vector"] = vector
            values["beta_hrs"] = np.sqrt(2 / 21 * (self.beta**2).sum() + 8 / 105 * vector**2)
        if self.gamma is not None:
            values["gamma_mean"] = np.einsum("aabb", self.gamma) / 5
        return {name: float(value) for name, value in values.items()}
