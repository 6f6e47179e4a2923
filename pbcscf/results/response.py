"""The result of a response to an electric field."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.ground.outcome import Immutable
from pbcscf.ground.unfolding import by_given_atom
from pbcscf.properties.optics.indices import optic_sign_and_angle, principal_axes
from pbcscf.properties.vibrations.coupling import Oscillators
from pbcscf.response.band_terms import frequencies_of
from pbcscf.response.fourth_order import PROCESSES
from pbcscf.results.crystal_optics import PER_AREA, PER_VOLUME, CrystalOptics, absorption_per_cm
from pbcscf.results.ground_state import GroundState, as_ground_state, solution_of
from pbcscf.runtime.warnings import RunWarning, collected, warn
from pbcscf.solvers.stopping import Cycle
from pbcscf.system.settings import EV_NANOMETRES, TENSORS, ResponseSettings
from pbcscf.system.tensors import VOIGT
from pbcscf.workflows.field_response import Tensors

DYNAMIC_TENSORS = ("alpha_dynamic", "beta_shg", "beta_pockels", *PROCESSES)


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
    """The estimated relative error that the k mesh leaves in "alpha", "beta" and "gamma", and at the worst
    frequency in "alpha_dynamic", "beta_dynamic" and "gamma_dynamic". Empty for a molecule."""
    converged: bool
    history: tuple[tuple[Cycle, ...], ...] = field(repr=False)
    """The cycles of the first order, and of the second if it was solved."""
    ground: GroundState = field(repr=False)
    """The state that responds: in a larger basis and on a finer mesh than the one given, if they were refined."""
    settings: ResponseSettings = field(repr=False)
    _found: Tensors = field(repr=False)
    alpha_dynamic: Array | None = field(default=None, repr=False)
    """[frequency, a, b] at `omega_ev`. With a broadening it is complex, and so are the two below."""
    beta_shg: Array | None = field(default=None, repr=False)
    """[frequency, a, b, c]: β(−2ω; ω, ω)."""
    beta_pockels: Array | None = field(default=None, repr=False)
    """[frequency, a, b, c]: β(−ω; ω, 0)."""
    basis_error: Mapping[str, float] = field(default_factory=dict)
    """As `mesh_error`, for the basis. Empty if its estimate was skipped."""
    gamma_thg: Array | None = field(default=None, repr=False)
    """[frequency, a, b, c, d]: γ(−3ω; ω, ω, ω). NaN where 3ω would pass the first excitation."""
    gamma_kerr: Array | None = field(default=None, repr=False)
    """γ(−ω; ω, ω, −ω)"""
    gamma_efish: Array | None = field(default=None, repr=False)
    """γ(−2ω; ω, ω, 0)"""
    gamma_dc_kerr: Array | None = field(default=None, repr=False)
    """γ(−ω; ω, 0, 0)"""
    born_charges_e: Array | None = field(default=None, repr=False)
    """[atom, field, displacement]: ∂μ/∂u. Its errors are named "born_charges"."""
    alpha_derivatives: Array | None = field(default=None, repr=False)
    """[atom, displacement, a, b]: ∂α/∂u."""
    _modes: Oscillators | None = field(default=None, repr=False)
    warnings: tuple[RunWarning, ...] = field(default_factory=collected, repr=False)
    """Those of the whole run up to this result, each with a stable `code` and its `message`."""

    @property
    def exchange_error(self) -> Mapping[str, float]:
        """As `mesh_error`, for periodic exact exchange. Empty unless it is fitted by cells."""
        return dict(self._found.errors.exchange)

    @property
    def scissor_ev(self) -> float:
        """The one that was applied."""
        return self._found.scissor * EV_PER_HARTREE

    @property
    def sum_rule_error(self) -> Mapping[str, float]:
        """The largest component of Σ Z* and of Σ ∂α/∂u over the atoms, before these were set to their exact values."""
        return dict(self._found.excess)

    @property
    def wavelength_nm(self) -> Array | None:
        """Infinite where omega is 0."""
        with np.errstate(divide="ignore"):
            return None if self.omega_ev is None else EV_NANOMETRES / self.omega_ev

    @property
    def omega_ev(self) -> Array | None:
        return None if self.alpha_dynamic is None else np.array(self.settings.omega)

    @property
    def cycles(self) -> tuple[int, ...]:
        """The Fock builds of each order."""
        return tuple(len(cycles) for cycles in self.history)

    def _per_measure(self, tensor: Array | None, dimension: int, factor: float = 1.0) -> Array | None:
        structure = solution_of(self.ground).given.structure
        return factor * tensor / structure.measure if tensor is not None and structure.dimension == dimension else None

    def _tensors_per_measure(self, dimension: int) -> Mapping[str, Array] | None:
        scaled = {name: self._per_measure(getattr(self, name), dimension) for name in TENSORS + DYNAMIC_TENSORS}
        return {name: tensor for name, tensor in scaled.items() if tensor is not None} or None

    @property
    def per_length(self) -> Mapping[str, Array] | None:
        """A chain's tensors, by name, for one bohr of its length."""
        return self._tensors_per_measure(1)

    @property
    def per_area(self) -> Mapping[str, Array] | None:
        """A slab's tensors, by name, for one bohr² of its area."""
        return self._tensors_per_measure(2)

    @property
    def sheet_polarizability_angstrom(self) -> Array | None:
        """A slab's α over its area, in Gaussian units."""
        return self._per_measure(self.alpha, 2, PER_AREA["alpha"])

    @property
    def sheet_polarizability_dynamic_angstrom(self) -> Array | None:
        return self._per_measure(self.alpha_dynamic, 2, PER_AREA["alpha"])

    @property
    def sheet_chi2_nm2_per_v(self) -> Array | None:
        """A slab's χ⁽²⁾ times its thickness, in SI."""
        return self._per_measure(self.beta, 2, PER_AREA["beta"])

    @property
    def sheet_chi2_shg_nm2_per_v(self) -> Array | None:
        return self._per_measure(self.beta_shg, 2, PER_AREA["beta"])

    @property
    def sheet_chi3_nm3_per_v2(self) -> Array | None:
        return self._per_measure(self.gamma, 2, PER_AREA["gamma"])

    def _by_shell(self, name: str) -> Array | None:
        shares = self._found.shares
        return by_given_atom(self._found.ground, shares.by_shell[name]) if shares and name in shares.by_shell else None

    def _by_band(self, name: str) -> Array | None:
        shares = self._found.shares
        return self._found.ground.copies * shares.by_band[name] if shares and name in shares.by_band else None

    @property
    def alpha_by_shell(self) -> Array | None:
        """[atom, l, a, b], with `analyse`. The shares add up to the static tensor, as do those below."""
        return self._by_shell("alpha")

    @property
    def beta_by_shell(self) -> Array | None:
        return self._by_shell("beta")

    @property
    def alpha_by_atom(self) -> Array | None:
        return None if (shares := self.alpha_by_shell) is None else shares.sum(axis=1)

    @property
    def beta_by_atom(self) -> Array | None:
        return None if (shares := self.beta_by_shell) is None else shares.sum(axis=1)

    @property
    def alpha_by_band(self) -> Array | None:
        """[band, a, b]. The filled bands hold one half, and the empty ones the other."""
        return self._by_band("alpha")

    @property
    def beta_by_band(self) -> Array | None:
        return self._by_band("beta")

    @property
    def band_levels_ev(self) -> Array | None:
        """[band]: the mean energy of each of those bands. They are the primitive cell's, if the work was done in it."""
        return self._found.shares.levels_n * EV_PER_HARTREE if self._found.shares else None

    @property
    def d_by_atom_pm_per_v(self) -> Array | None:
        """[atom, a, b, c]"""
        return self._per_measure(self.beta_by_atom, 3, PER_VOLUME["beta"] / 2)

    @property
    def d_by_shell_pm_per_v(self) -> Array | None:
        return self._per_measure(self.beta_by_shell, 3, PER_VOLUME["beta"] / 2)

    @property
    def d_by_band_pm_per_v(self) -> Array | None:
        return self._per_measure(self.beta_by_band, 3, PER_VOLUME["beta"] / 2)

    def _epsilon(self, alpha: Array | None) -> Array | None:
        susceptibility = self._per_measure(alpha, 3, PER_VOLUME["alpha"])
        return None if susceptibility is None else np.eye(3) + susceptibility

    def _chi2(self, beta: Array | None) -> Array | None:
        return self._per_measure(beta, 3, PER_VOLUME["beta"])

    @property
    def epsilon(self) -> Array | None:
        """A crystal's electronic dielectric tensor, 1 + 4πα/V."""
        return self._epsilon(self.alpha)

    @property
    def epsilon_uncoupled(self) -> Array | None:
        return self._epsilon(self.alpha_uncoupled)

    @property
    def epsilon_dynamic(self) -> Array | None:
        """[frequency, a, b]. In the response of a Vibrations it holds the modes' part."""
        epsilon = self._epsilon(self.alpha_dynamic)
        if epsilon is None or self._modes is None:
            return epsilon
        return epsilon + self._modes.epsilon(frequencies_of(self.settings))

    @property
    def refractive_index(self) -> Array | None:
        """[frequency, a]: √ε_aa, which is n + iκ for light polarised along x, y or z if that is a principal axis."""
        epsilon = self.epsilon_dynamic
        return None if epsilon is None else np.emath.sqrt(np.diagonal(epsilon, axis1=1, axis2=2))

    @property
    def absorption_per_cm(self) -> Array | None:
        """[frequency, a]: 2ωκ/c, with a broadening."""
        index, omega_ev = self.refractive_index, self.omega_ev
        if index is None or omega_ev is None or not self.settings.broadening:
            return None
        return absorption_per_cm(omega_ev, index)

    @property
    def chi2_pm_per_v(self) -> Array | None:
        """χ⁽²⁾ = 2πβ/V, in SI."""
        return self._chi2(self.beta)

    @property
    def chi2_shg_pm_per_v(self) -> Array | None:
        return self._chi2(self.beta_shg)

    @property
    def chi2_pockels_pm_per_v(self) -> Array | None:
        return self._chi2(self.beta_pockels)

    @property
    def d_pm_per_v(self) -> Array | None:
        """d = χ⁽²⁾/2."""
        return None if self.chi2_pm_per_v is None else self.chi2_pm_per_v / 2

    @property
    def d_voigt_pm_per_v(self) -> Array | None:
        """d as the 3×6 table, with columns xx, yy, zz, yz, xz, xy."""
        return None if self.d_pm_per_v is None else self.d_pm_per_v[:, VOIGT[0], VOIGT[1]]

    @property
    def powder_d_pm_per_v(self) -> float | None:
        """The static d as a powder shows it, by the formula of Kurtz and Perry."""
        if (d := self.d_pm_per_v) is None:
            return None
        return float(np.sqrt(5 / 42 * (d**2).sum() + 13 / 210 * (np.einsum("abb->a", d) ** 2).sum()))

    @property
    def chi3_m2_per_v2(self) -> Array | None:
        """χ⁽³⁾ = 2πγ/3V, in SI."""
        return self._per_measure(self.gamma, 3, PER_VOLUME["gamma"])

    @property
    def chi3_dynamic_m2_per_v2(self) -> Mapping[str, Array] | None:
        """By process: "thg", "kerr", "efish" and "dc_kerr". No factor of degeneracy is in them."""
        chi = {name: self._per_measure(getattr(self, name), 3, PER_VOLUME["gamma"]) for name in PROCESSES}
        return {name.removeprefix("gamma_"): tensor for name, tensor in chi.items() if tensor is not None} or None

    @cached_property
    def _optics(self) -> Any:
        return CrystalOptics(self._found, self._modes) if self.epsilon is not None else None

    @property
    def standard_frame(self) -> Mapping[str, Any] | None:
        """A crystal's `point_group`, the `axes` of its class, and in those its tensors and its d_ij by name."""
        return self._optics and self._optics.table()

    @property
    def principal_indices(self) -> Array | None:
        """[frequency, 3], rising."""
        return self._optics and self._optics.indices("alpha_dynamic")

    @property
    def principal_indices_harmonic(self) -> Array | None:
        """The same at twice each frequency, if β was computed."""
        return self._optics and self._optics.indices("alpha_harmonic")

    @property
    def principal_axes(self) -> Array | None:
        """[frequency, 3, 3]: a row for each of the `principal_indices`, in the frame of the input."""
        if self.principal_indices is None:
            return None
        return np.array([principal_axes(e) for e in self._optics.epsilon("alpha_dynamic")]) @ self._optics.frame.axes

    @property
    def birefringence(self) -> Array | None:
        """[frequency]: the largest index less the smallest."""
        return None if (indices := self.principal_indices) is None else np.ptp(indices, axis=1)

    @property
    def optic_sign(self) -> Array | None:
        """[frequency]: +1 or −1; 0 for a cubic crystal."""
        return None if (n := self.principal_indices) is None else np.array([optic_sign_and_angle(row)[0] for row in n])

    @property
    def axial_angle_deg(self) -> Array | None:
        """[frequency]: the acute angle 2V between the optic axes."""
        return None if (n := self.principal_indices) is None else np.array([optic_sign_and_angle(row)[1] for row in n])

    @property
    def phase_matching(self) -> list[list[dict[str, Any]]] | None:
        """For each frequency, the directions in which the second harmonic is matched."""
        matches = self._optics and self._optics.matches
        return matches and [[match._asdict() for match in at_one] for at_one in matches]

    @property
    def shortest_matched_wavelength_nm(self) -> Mapping[str, float] | None:
        """Of the fundamental, for "type1" and "type2". They cannot lie below "scanned", where the search ends."""
        curve = self._optics and self._optics.dispersion
        return curve and curve.shortest_matched_wavelengths()

    @property
    def n2_m2_per_w(self) -> Array | None:
        """[frequency, 3]: the electronic n₂ of n = n₀ + n₂ I, for light polarised along each principal axis."""
        return self._optics and self._optics.n2()

    @property
    def averages(self) -> Mapping[str, float] | None:
        """A molecule's orientational averages; docs/reference/conventions.md defines them."""
        if solution_of(self.ground).given.structure.dimension:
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


def as_response(found: Tensors, given: GroundState | None = None, modes: Oscillators | None = None) -> Response:
    copies, tensors = found.ground.copies, found.by_name
    optional = ("beta", "gamma", "alpha_derivatives", *DYNAMIC_TENSORS)
    return Response(
        alpha=tensors["alpha"],
        alpha_uncoupled=tensors["alpha_uncoupled"],
        mesh_error=found.errors.mesh,
        basis_error=found.errors.basis,
        converged=found.converged,
        history=tuple(tuple(replace(c, value=copies * c.value) for c in order) for order in found.histories),
        ground=as_ground_state(found.ground, given),
        settings=found.settings,
        born_charges_e=tensors.get("born_charges"),
        _found=found,
        _modes=modes,
        warnings=collected(),
        **{name: tensors.get(name) for name in optional},
    )


def with_clamped_nuclei(found: Tensors, given: GroundState | None = None) -> Response:
    response = as_response(found, given)
    if (optics := optics_of(response)) and (doubt := optics.doubt_of_the_angles()):
        warn("clamped-angles", doubt)
        object.__setattr__(response, "warnings", collected())
    return response


def tensors_of(response: Response) -> Tensors:
    """As `solution_of`."""
    return response._found  # noqa: SLF001


def optics_of(response: Response) -> CrystalOptics | None:
    return response._optics  # noqa: SLF001
