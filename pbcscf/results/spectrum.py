"""The result of a spectrum."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from pbcscf._types import Array
from pbcscf._units import ANGSTROM_PER_BOHR, EV_PER_HARTREE, MICROAMPERES_PER_VOLT_SQUARED, SPEED_OF_LIGHT
from pbcscf.ground.outcome import Immutable
from pbcscf.results.crystal_optics import PER_AREA, PER_VOLUME, absorption_per_cm
from pbcscf.results.ground_state import GroundState, as_ground_state, solution_of
from pbcscf.results.response import Response, as_response
from pbcscf.runtime.warnings import RunWarning, collected
from pbcscf.system.settings import OpticalSettings
from pbcscf.workflows.spectrum import Spectra


@dataclass(frozen=True, eq=False)
class Spectrum(Immutable):
    """The optical response across the gap, with clamped nuclei, in the Cartesian frame of the input.

    Values are in atomic units unless their name gives another. A value is None where it was not asked for, or has
    no meaning in this dimension. The first axis of each spectrum is that of `omega_ev`.
    """

    omega_ev: Array = field(repr=False)
    """A metal's lack 0."""
    alpha_dynamic: Array = field(repr=False)
    """[frequency, a, b], complex, for one cell."""
    beta_shg: Array | None = field(repr=False)
    """[frequency, a, b, c]: β(−2ω; ω, ω), complex."""
    mesh_error: Mapping[str, float]
    """The estimated relative errors of the static tensors; and as the root mean square over the frequencies, those of
    "alpha_spectrum", "beta_spectrum" and "shift_current"; and that of a metal's "plasma_frequency"."""
    basis_error: Mapping[str, float]
    """As `mesh_error`, for the basis. Empty if its estimate was skipped."""
    converged: bool
    kmesh: tuple[int, ...]
    """The mesh on which the transitions were summed."""
    ground: GroundState = field(repr=False)
    """The state whose bands these are: in a larger basis than the one given, if the static response chose that."""
    response: Response | None = field(repr=False)
    """The static response; None for a metal."""
    settings: OpticalSettings = field(repr=False)
    _found: Spectra = field(repr=False)
    warnings: tuple[RunWarning, ...] = field(default_factory=collected, repr=False)

    def _per_measure(self, name: str, dimension: int, factor: float) -> Array | None:
        structure, tensor = solution_of(self.ground).given.structure, self._found.by_name.get(name)
        return factor * tensor / structure.measure if tensor is not None and structure.dimension == dimension else None

    @property
    def absorption_edge_ev(self) -> float:
        """The least direct gap, with the scissor; 0 for a metal."""
        return self._found.edge * EV_PER_HARTREE

    @property
    def epsilon(self) -> Array | None:
        """The static ε∞, with local fields."""
        return self.response.epsilon if self.response else None

    @property
    def epsilon_uncoupled(self) -> Array | None:
        """The same without them."""
        return self.response.epsilon_uncoupled if self.response else None

    @property
    def epsilon_dynamic(self) -> Array | None:
        """[frequency, a, b], complex."""
        susceptibility = self._per_measure("alpha", 3, PER_VOLUME["alpha"])
        return None if susceptibility is None else np.eye(3) + susceptibility

    @property
    def refractive_index(self) -> Array | None:
        """[frequency, a]: √ε_aa, which is n + iκ for light polarised along x, y or z if that is a principal axis."""
        if (epsilon := self.epsilon_dynamic) is None:
            return None
        diagonal = np.diagonal(epsilon, axis1=1, axis2=2)
        return np.sqrt(diagonal.real + 1j * np.abs(diagonal.imag))

    @property
    def absorption_per_cm(self) -> Array | None:
        """[frequency, a]: 2ωκ/c."""
        return None if (index := self.refractive_index) is None else absorption_per_cm(self.omega_ev, index)

    @property
    def reflectivity(self) -> Array | None:
        """[frequency, a]: at normal incidence from vacuum."""
        return None if (index := self.refractive_index) is None else np.abs((index - 1) / (index + 1)) ** 2

    @property
    def chi2_shg_pm_per_v(self) -> Array | None:
        """[frequency, a, b, c], complex."""
        return self._per_measure("beta", 3, PER_VOLUME["beta"])

    @property
    def shift_current_ua_per_v2(self) -> Array | None:
        """[frequency, a, b, c]: σ of j_a = 2 σ_abc E_b(ω) E_c(−ω), for linear polarisation, without local fields."""
        return self._per_measure("shift", 3, MICROAMPERES_PER_VOLT_SQUARED)

    @property
    def plasma_frequency_ev(self) -> Array | None:
        """[a]: of a metal's Drude term, unscreened, for light polarised along x, y and z."""
        squares = self._per_measure("drude", 3, PER_VOLUME["alpha"])
        return None if squares is None else np.sqrt(np.abs(squares.diagonal())) * EV_PER_HARTREE

    @property
    def sheet_polarizability_dynamic_angstrom(self) -> Array | None:
        """[frequency, a, b]: a slab's α over its area, in Gaussian units. Across the slab it needs local fields."""
        return self._per_measure("alpha", 2, PER_AREA["alpha"])

    @property
    def absorbance(self) -> Array | None:
        """[frequency, a]: the share of light at normal incidence that a free slab absorbs; 0 for a field across it."""
        if (sheet := self._per_measure("alpha", 2, 1.0)) is None:
            return None
        plane = solution_of(self.ground).given.structure.periodic_projector
        # The incident field less the reflected one, which is half the jump of the magnetic field.
        half = -2j * np.pi * (self.omega_ev / EV_PER_HARTREE / SPEED_OF_LIGHT)[:, None, None] * (plane @ sheet @ plane)
        inside = np.linalg.solve(np.eye(3) + half, plane + 0 * half)
        absorbed = 2 * np.einsum("wba,wbc,wca->wa", inside.conj(), half, inside).real
        return absorbed / np.maximum(plane.diagonal(), 1e-6)

    @property
    def sheet_chi2_shg_nm2_per_v(self) -> Array | None:
        """[frequency, a, b, c]: χ⁽²⁾ times the thickness, complex."""
        return self._per_measure("beta", 2, PER_AREA["beta"])

    @property
    def sheet_shift_current_ua_nm_per_v2(self) -> Array | None:
        """[frequency, a, b, c]: σ times the thickness. Across the slab it is the rate at which a dipole builds up."""
        return self._per_measure("shift", 2, MICROAMPERES_PER_VOLT_SQUARED * ANGSTROM_PER_BOHR / 10)

    @property
    def shift_current_per_cell(self) -> Array | None:
        """[frequency, a, b, c]: σ times the volume of the cell, in any dimension."""
        return self._found.by_name.get("shift")


def as_spectrum(found: Spectra, given: GroundState | None = None) -> Spectrum:
    response = as_response(found.static, given) if found.static else None
    return Spectrum(
        omega_ev=np.array(found.settings.omega),
        alpha_dynamic=found.by_name["alpha"],
        beta_shg=found.by_name.get("beta"),
        mesh_error={**(response.mesh_error if response else {}), **found.errors.mesh},
        basis_error={**(response.basis_error if response else {}), **found.errors.basis},
        converged=found.converged,
        kmesh=found.mesh.size,
        ground=response.ground if response else as_ground_state(found.ground, given),
        response=response,
        settings=found.settings,
        _found=found,
    )
