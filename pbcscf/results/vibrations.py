"""The result of a run of the vibrations."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pbcscf._types import Array
from pbcscf._units import ANGSTROM_PER_BOHR, ELECTRON_MASSES_PER_AMU, EV_PER_HARTREE, PER_CM_PER_HARTREE
from pbcscf.errors import InputError
from pbcscf.ground.outcome import Immutable
from pbcscf.properties.vibrations.coupling import raman_activities, stokes_intensities
from pbcscf.results import viewer_files
from pbcscf.results.crystal_optics import as_electro_optic_table
from pbcscf.results.ground_state import GroundState, as_ground_state
from pbcscf.results.response import Response, as_response
from pbcscf.runtime.warnings import RunWarning, collected
from pbcscf.system.settings import COMPLETIONS, SpectrumSettings
from pbcscf.workflows.vibrations import Vibrating

_KM_PER_MOL = 974.8801
"""For 1 e²/amu: N_A e²/(12 ε₀ c²)."""


def _in_angstrom4_per_amu(tensors_mab: Array | None) -> Array | None:
    return (
        None if tensors_mab is None else raman_activities(tensors_mab) * ELECTRON_MASSES_PER_AMU * ANGSTROM_PER_BOHR**4
    )


@dataclass(frozen=True, eq=False)
class Vibrations(Immutable):
    """The harmonic modes at Γ of the cell as given, and their coupling to light, in the frame of the input.

    Values are in atomic units unless their name gives another. A value is None where it was not asked for, has no
    meaning in this dimension, or needs a gap.
    """

    frequencies_per_cm: Array
    """All 3N, rising, without the LO term. An imaginary one is negative; free translations and rotations are 0."""
    irreps: tuple[str, ...]
    """Mulliken's label of each mode; "folded" if it is not at Γ of the primitive cell."""
    point_group: str
    """The one to which the labels belong."""
    displacements: Array = field(repr=False)
    """[mode, atom, 3]: u, with Σ mass u² = 1."""
    force_constants: Array = field(repr=False)
    """[3N, 3N]"""
    frequency_noise_per_cm: Array = field(repr=False)
    """The numerical noise of each frequency. The errors of the basis and the k mesh are not in it."""
    forces_ev_per_angstrom: Array = field(repr=False)
    """Those that are left in the structure."""
    ground: GroundState = field(repr=False)
    """The state at rest, in the basis and on the mesh that were used."""
    response: Response | None = field(repr=False)
    """To a field, with the errors of its tensors. Its ε(ω), indices and phase matching hold the modes' part."""
    _found: Vibrating = field(repr=False)
    warnings: tuple[RunWarning, ...] = field(default_factory=collected, repr=False)
    """Those of the whole run up to this result, each with a stable `code` and its `message`."""

    @property
    def basis_completion(self) -> str:
        """The level of the force constants. It may be higher than that of `ground`."""
        return COMPLETIONS[self._found.completion]

    @property
    def basis_error(self) -> Mapping[str, float]:
        """That of `response`; in a completed basis also the relative error of "frequencies" and "epsilon_static"."""
        return {**(self.response.basis_error if self.response else {}), **self._found.basis_errors}

    @property
    def frequency_basis_error_per_cm(self) -> Array | None:
        """Of each mode, in a completed basis."""
        return None if (errors := self._found.basis_error_m) is None else errors * PER_CM_PER_HARTREE

    @property
    def born_charges_e(self) -> Array | None:
        """[atom, field, displacement], with the sum rule imposed."""
        return self.response.born_charges_e if self.response else None

    @property
    def alpha_derivatives(self) -> Array | None:
        """[atom, displacement, a, b], with the sum rule imposed."""
        return self.response.alpha_derivatives if self.response else None

    @property
    def polarities(self) -> Array | None:
        """[mode, 3]: Σ Z* u."""
        return self._found.oscillators.polarities_ma.copy() if self._found.oscillators else None

    @property
    def raman_tensors(self) -> Array | None:
        """[mode, a, b]: Σ (∂α/∂u) u."""
        tensors = self._found.oscillators.raman_mab if self._found.oscillators else None
        return None if tensors is None else tensors.copy()

    @property
    def ir_intensities_km_per_mol(self) -> Array | None:
        """By mode, for a mole of cells."""
        return None if (p := self.polarities) is None else _KM_PER_MOL * ELECTRON_MASSES_PER_AMU * (p**2).sum(axis=1)

    @property
    def raman_activities_angstrom4_per_amu(self) -> Array | None:
        """By mode, for one cell of a powder: 45 a² + 7 γ²."""
        return _in_angstrom4_per_amu(self.raman_tensors)

    @property
    def _epsilon(self) -> Array | None:
        return self.response.epsilon if self.response else None

    def longitudinal(self, direction: ArrayLike) -> Mapping[str, Any]:
        """A crystal's `frequencies_per_cm` for a wave vector along a Cartesian direction, with the LO term.

        With raman it also gives their `raman_tensors` and `raman_activities_angstrom4_per_amu`, with the part of χ⁽²⁾.
        """
        if self._epsilon is None or self.response is None or self._found.oscillators is None:
            raise InputError("Only a crystal with a gap has longitudinal modes of their own. Use frequencies_per_cm.")
        vector = np.asarray(direction, dtype=float)
        if vector.shape != (3,) or not 0 < np.linalg.norm(vector) < np.inf:
            raise InputError(f"direction is {direction!r}; give three numbers, such as (0, 0, 1).")
        frequencies, tensors = self._found.oscillators.longitudinal(vector, self._epsilon, self.response.beta)
        raman = {"raman_tensors": tensors, "raman_activities_angstrom4_per_amu": _in_angstrom4_per_amu(tensors)}
        return {"frequencies_per_cm": frequencies * PER_CM_PER_HARTREE} | ({} if tensors is None else raman)

    @property
    def lo_frequencies_per_cm(self) -> Array | None:
        """[3, 3N]: for a wave vector along x, y and z."""
        if self._epsilon is None:
            return None
        return np.array([self.longitudinal(axis)["frequencies_per_cm"] for axis in np.eye(3)])

    def epsilon_infrared(self, wavenumbers_per_cm: ArrayLike, linewidth_per_cm: float = 8.0) -> Array:
        """[wavenumber, a, b]: a crystal's complex ε, from ε∞ and modes of this full width at half height."""
        if self._epsilon is None or self._found.oscillators is None:
            raise InputError("Only a crystal with a gap has a dielectric tensor. Use ir_intensities_km_per_mol.")
        width = SpectrumSettings(linewidth=linewidth_per_cm).linewidth / PER_CM_PER_HARTREE
        return self._epsilon + self._found.oscillators.epsilon(np.ravel(wavenumbers_per_cm) / PER_CM_PER_HARTREE, width)

    @property
    def epsilon_static(self) -> Array | None:
        """ε₀, with the nuclei free and the cell clamped."""
        return None if self._epsilon is None else self.epsilon_infrared([0])[0].real

    @property
    def electro_optic_pm_per_v(self) -> Array | None:
        """r as the 6×3 table, with the nuclei free and the cell clamped. It needs raman."""
        response, oscillators = self.response, self._found.oscillators
        if self._epsilon is None or response is None or oscillators is None or self.raman_tensors is None:
            return None
        assert response.beta is not None
        return as_electro_optic_table(oscillators.electro_optic(self._epsilon, response.beta))

    @property
    def standard_frame(self) -> Mapping[str, Any] | None:
        """That of `response`, which here holds `epsilon_static` and `electro_optic_pm_per_v` too."""
        return self.response.standard_frame if self.response else None

    @property
    def principal_indices(self) -> Array | None:
        """[frequency, 3], rising, with the modes' part."""
        return self.response.principal_indices if self.response else None

    @property
    def phase_matching(self) -> list[list[dict[str, Any]]] | None:
        """As that of a Response, with the modes' part."""
        return self.response.phase_matching if self.response else None

    def raman_intensities(self, temperature_k: float = 295.0, laser_nm: float = 532.0) -> Array:
        """The Stokes line of each mode in a powder, relative to the strongest: activity × (ν_L − ν)⁴ (n + 1)/ν."""
        if (activities := self.raman_activities_angstrom4_per_amu) is None:
            raise InputError("There are no Raman tensors. They need a gap, and raman=True.")
        return stokes_intensities(self.frequencies_per_cm, activities, SpectrumSettings(temperature_k, laser_nm))

    def write_phonopy_born(self, path: str | Path) -> None:
        """Writes a crystal's ε∞ and Born charges as phonopy's BORN file, for forces in eV/Å."""
        if self._epsilon is None or self.born_charges_e is None:
            raise InputError("A BORN file needs a crystal with a gap.")
        viewer_files.write_born(path, self._found.ground.given, self._epsilon, self.born_charges_e)

    def write_modes(self, path: str | Path) -> None:
        """Writes one frame of extended XYZ for each mode, with the vectors that Jmol animates."""
        viewer_files.write_modes(path, self.ground.atoms, self.frequencies_per_cm, self.irreps, self.displacements)


def as_vibrations(found: Vibrating, given: GroundState | None = None) -> Vibrations:
    response = as_response(found.tensors, given, found.oscillators) if found.tensors else None
    return Vibrations(
        frequencies_per_cm=found.modes.frequencies_m * PER_CM_PER_HARTREE,
        irreps=found.modes.labels,
        point_group=found.modes.point_group,
        displacements=found.modes.patterns_max,
        force_constants=(found.constants + found.constants.T) / 2,
        frequency_noise_per_cm=found.noise_m * PER_CM_PER_HARTREE,
        forces_ev_per_angstrom=-found.gradient_ax * EV_PER_HARTREE / ANGSTROM_PER_BOHR + 0.0,
        ground=response.ground if response else as_ground_state(found.ground, given),
        response=response,
        _found=found,
    )
