"""The optics of a crystal, from the tensors of its response in the frame of the input."""

from functools import cached_property
from typing import Any

import numpy as np

from pbcscf._types import Array
from pbcscf._units import (
    ANGSTROM_PER_BOHR,
    ELECTRON_MASSES_PER_AMU,
    EV_PER_HARTREE,
    SIEMENS_OF_VACUUM,
    SPEED_OF_LIGHT,
    VOLT_PER_METRE,
)
from pbcscf.properties.components import named_coefficients
from pbcscf.properties.optics.dispersion import DispersionCurve
from pbcscf.properties.optics.indices import axes_of_the_angles, principal_axes, principal_indices
from pbcscf.properties.optics.phase_matching import Match, SecondHarmonic
from pbcscf.properties.vibrations.coupling import Oscillators
from pbcscf.response.band_terms import frequencies_of
from pbcscf.system.symmetry.standard_frame import standard_frame
from pbcscf.system.tensors import VOIGT, group_average, rotate
from pbcscf.workflows.field_response import Tensors

PER_VOLUME = {"alpha": 4 * np.pi, "beta": 2 * np.pi * 1e12 / VOLT_PER_METRE, "gamma": 2 * np.pi / 3 / VOLT_PER_METRE**2}
"""To ε − 1, χ⁽²⁾ in pm/V and χ⁽³⁾ in m²/V²."""
_METRES_PER_BOHR = ANGSTROM_PER_BOHR * 1e-10
PER_AREA = {
    "alpha": ANGSTROM_PER_BOHR,
    "beta": PER_VOLUME["beta"] * _METRES_PER_BOHR * 1e6,
    "gamma": PER_VOLUME["gamma"] * _METRES_PER_BOHR * 1e27,
}
"""To a sheet's polarizability in Å, which is Gaussian, and to its χ⁽²⁾ in nm²/V and χ⁽³⁾ in nm³/V², which are SI."""
_START_OF_THE_CURVE = 1.5
"""A dispersion curve begins at this multiple of the highest LO frequency, as the modes are not damped."""
_USUAL_BORN_CHARGE, _SMALL_ANGLE = 2.0, 1.0
"""In e, and in degrees."""


def absorption_per_cm(omega_ev: Array, index_wa: Array) -> Array:
    """2ωκ/c"""
    return 2e8 * omega_ev[:, None] / EV_PER_HARTREE * index_wa.imag / (SPEED_OF_LIGHT * ANGSTROM_PER_BOHR)


def as_electro_optic_table(tensor_abc: Array) -> Array:
    """6×3, in pm/V."""
    return tensor_abc[VOIGT[0], VOIGT[1]] * 1e12 / VOLT_PER_METRE


class CrystalOptics:
    """All its tensors are in the standard frame. Given the `modes`, ε at a frequency holds their part."""

    def __init__(self, found: Tensors, modes: Oscillators | None = None) -> None:
        self._found, self.modes, self.frame = found, modes, standard_frame(found.ground.system)
        self._volume = found.ground.given.structure.measure

    def _turned(self, tensor: Array) -> Array:
        """A k mesh may lack some of the crystal's symmetry. The average puts it back."""
        return rotate(
            group_average(tensor, self._found.ground.system.full_charge_symmetry.point_group), self.frame.axes
        )

    def susceptibility(self, name: str) -> Any:
        """In SI, by the name of the tensor; None if that was not computed."""
        if (tensor := self._found.by_name.get(name)) is None:
            return None
        turned = self._turned(tensor) if name in PER_VOLUME else np.array([self._turned(entry) for entry in tensor])
        return PER_VOLUME[name.partition("_")[0]] / self._volume * turned

    def epsilon(self, name: str) -> Any:
        if (chi := self.susceptibility(name)) is None:
            return None
        multiple = {"alpha_dynamic": 1, "alpha_harmonic": 2}.get(name)
        return (
            np.eye(3) + chi + (self._of_the_modes(multiple * frequencies_of(self._found.settings)) if multiple else 0)
        )

    def _of_the_modes(self, frequencies_w: Array) -> Array:
        if self.modes is None:
            return np.zeros((len(frequencies_w), 3, 3))
        # Isotopes, and the noise of the force constants, would make a uniaxial crystal look biaxial.
        return self.frame.axes @ self._averaged(self.modes.epsilon(frequencies_w)) @ self.frame.axes.T

    def _averaged(self, tensors_wab: Array) -> Array:
        rotations = self._found.ground.system.full_charge_symmetry.point_group
        return np.mean([rotation @ tensors_wab @ rotation.T for rotation in rotations], axis=0)

    def indices(self, name: str) -> Array | None:
        return None if (epsilons := self.epsilon(name)) is None else np.array([principal_indices(e) for e in epsilons])

    def table(self) -> dict[str, Any]:
        table = {"point_group": self.frame.point_group, "axes": self.frame.axes, "epsilon": self.epsilon("alpha")}
        for name, prefix in (("beta", "d"), ("beta_shg", "d_shg")):
            if (chi := self.susceptibility(name)) is not None:
                table[f"{prefix}_voigt_pm_per_v"] = chi[..., VOIGT[0], VOIGT[1]] / 2
                table[f"{prefix}_named_pm_per_v"] = named_coefficients(self.frame, chi / 2, name == "beta")
        table |= {"chi3_m2_per_v2": self.susceptibility("gamma"), "epsilon_dynamic": self.epsilon("alpha_dynamic")}
        table |= {"epsilon_harmonic": self.epsilon("alpha_harmonic"), "rotations": self.frame.rotations.round(12) + 0.0}
        if self.modes is not None:
            table["epsilon_static"] = table["epsilon"] + self._of_the_modes(np.zeros(1))[0]
        if self.modes is not None and self.modes.raman_mab is not None:
            tensor = self.modes.electro_optic(rotate(table["epsilon"], self.frame.axes.T), self._found.by_name["beta"])
            table["electro_optic_pm_per_v"] = as_electro_optic_table(self._turned(tensor))
        return {name: value for name, value in table.items() if value is not None}

    def n2(self) -> Array | None:
        """n = n₀ + n₂ I, so n₂ = 3 χ⁽³⁾(−ω; ω, ω, −ω)/(4 n₀² ε₀ c)."""
        if (kerr := self.susceptibility("gamma_kerr")) is None:
            return None
        axes = np.array([principal_axes(epsilon) for epsilon in self.epsilon("alpha_dynamic")])
        along = np.einsum("wabcd,wia,wib,wic,wid->wi", kerr, *[axes] * 4)
        return 3 * along / (4 * np.square(self.indices("alpha_dynamic")) * SIEMENS_OF_VACUUM)  # type: ignore[arg-type]

    @cached_property
    def matches(self) -> tuple[tuple[Match, ...], ...] | None:
        if "beta_shg" not in self._found.by_name or self._found.settings.broadening:
            return None
        tensors = (self.epsilon("alpha_dynamic"), self.epsilon("alpha_harmonic"), self.susceptibility("beta_shg") / 2)
        if not self.frame.optic_axes or np.isclose(self.frame.rotations, -np.eye(3), atol=0.05).all(axis=(1, 2)).any():
            return ((),) * len(tensors[0])
        turned = (
            [rotate(t, axes_of_the_angles(three[0], self.frame.optic_axes)) for t in three]
            for three in zip(*tensors, strict=True)
        )
        return tuple(
            tuple(SecondHarmonic(*three).directions(self.frame.optic_axes == 2))
            if np.linalg.eigvalsh(three[:2]).min() > 0  # among the modes no wave may travel
            else ()
            for three in turned
        )

    def doubt_of_the_angles(self) -> str:
        """With clamped nuclei. Far above its modes a lattice adds −4π Σ Z*²/(M V ω²) to ε, which grows as λ²."""
        if not (matched := [index for index, matches in enumerate(self.matches or ()) if matches]):
            return ""
        omegas = frequencies_of(self._found.settings).real
        omega = omegas[index := min(matched, key=lambda index: omegas[index])]
        masses_a = self._found.ground.given.atoms.get_masses() * ELECTRON_MASSES_PER_AMU
        indices = principal_indices(self.epsilon("alpha_dynamic")[index])
        from_the_modes = 4 * np.pi * (_USUAL_BORN_CHARGE**2 / masses_a).sum() / (self._volume * max(omega, 1e-9) ** 2)
        dispersion = 3 / 4 * from_the_modes / (2 * indices.mean())
        # At a match, sin²θ is about the dispersion over the birefringence.
        share = min(dispersion / max(np.ptp(indices), 1e-9), 1)
        if (angle := np.degrees(np.arcsin(np.sqrt(share)))) < _SMALL_ANGLE:
            return ""
        verdict = (
            "The modes rule them, and a match may not exist" if share > 0.5 else f"An angle may be {angle:.0f}° off"
        )
        return (
            f"The phase-matching angles are for clamped nuclei. At {omega * EV_PER_HARTREE:.3g} eV the infrared modes "
            f"may add about {dispersion:.2g} to n(2ω) − n(ω), beside a birefringence of {np.ptp(indices):.2g}. "
            f"{verdict}. pbcscf vibrations adds their part."
        )

    @cached_property
    def dispersion(self) -> DispersionCurve | None:
        if (scan := self._found.dispersion) is None:
            return None
        per_alpha = PER_VOLUME["alpha"] / self._found.ground.system.structure.measure
        epsilons = np.eye(3) + per_alpha * np.array([self._turned(alpha) for alpha in scan.alphas])
        if self.modes is None:
            return DispersionCurve(scan.frequencies * EV_PER_HARTREE, epsilons)
        lowest = _START_OF_THE_CURVE * self.modes.highest_frequency(rotate(epsilons[0], self.frame.axes.T))
        if 2 * lowest >= scan.frequencies[-1]:
            return None
        return DispersionCurve(
            scan.frequencies * EV_PER_HARTREE,
            epsilons,
            lambda omega_ev: self._of_the_modes(omega_ev / EV_PER_HARTREE),
            lowest * EV_PER_HARTREE,
        )
