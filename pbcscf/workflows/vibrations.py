"""The vibrations from start to end: the response, the force constants, and what is doubtful in them."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pbcscf._types import Array
from pbcscf._units import ANGSTROM_PER_BOHR, EV_PER_HARTREE, PER_CM_PER_HARTREE
from pbcscf.convergence.choices import may_raise_the_level
from pbcscf.convergence.targets import RESULTS, Errors, percent, warn_of_errors
from pbcscf.errors import DoesNotFitError, InputError
from pbcscf.ground.gap import require_gap
from pbcscf.ground.solution import Solution
from pbcscf.ground.unfolding import by_given_atom
from pbcscf.properties.components import point_group_of
from pbcscf.properties.forces import atom_gradient
from pbcscf.properties.polarization import require_polarization
from pbcscf.properties.vibrations.coupling import Oscillators
from pbcscf.properties.vibrations.modes import Modes, normal_modes
from pbcscf.runtime.warnings import warn
from pbcscf.system.settings import COMPLETIONS, ResponseSettings
from pbcscf.system.system import System
from pbcscf.system.tensors import keeping
from pbcscf.workflows.born_charges import respond_with_nuclei
from pbcscf.workflows.field_response import Keeper, Tensors
from pbcscf.workflows.force_constants import ForceConstants

_log = logging.getLogger(__name__)
_MOST_FORCE = 0.05
"""In eV/Å: five times the default fmax of pbcscf relax. A structure with a larger force counts as not relaxed."""
_MOST_NOISE, _MOST_NOISE_PER_CM = 0.03, 5.0
"""A frequency's noise gets a warning above both: a share of it, and a floor in cm⁻¹ that spares the soft modes."""
_CLEAR_OF_THE_MODES = 1.3
"""Below this multiple of the highest LO frequency, an index without damping gets a warning."""
_LEAST_ERROR_WHEN_LIGHT = 0.02
"""The least basis error of ω² at the completion `light`, as a share of ω² with the LO term. That step says little of
the tight functions that come after it, which lower ω² by about this much in AlP, MgO, CaO and NaCl."""


@dataclass(frozen=True, eq=False)
class Vibrating:
    """What a run of the vibrations has found, in atomic units, for the cell as given."""

    ground: Solution
    tensors: Tensors | None
    """None without a gap."""
    gradient_ax: Array
    completion: int
    """The basis completion of the force constants. They may need a higher one than the response."""
    constants: Array
    constants_below: Array | None = None
    """The force constants one completion lower. The step from there stands for all the steps still to come."""

    @cached_property
    def modes(self) -> Modes:
        return normal_modes(self.ground.given, self.constants)

    @cached_property
    def oscillators(self) -> Oscillators | None:
        if self.tensors is None:
            return None
        derivatives = (self.tensors.by_name["born_charges"], self.tensors.by_name.get("alpha_derivatives"))
        return Oscillators.of(self.modes, *derivatives, self.ground.given.structure.measure)

    @property
    def epsilon(self) -> Array | None:
        """ε∞ = 1 + 4π α/V, of a crystal."""
        structure = self.ground.given.structure
        if self.tensors is None or structure.dimension < 3:
            return None
        return np.eye(3) + 4 * np.pi * self.tensors.by_name["alpha"] / structure.measure

    def _of_the_frequencies(self, changes_m: Array) -> Array:
        """The changes of the frequencies ω in Ha, from those of ω²."""
        sizes = np.abs(self.modes.squares_m)
        return (np.sqrt(sizes + np.abs(changes_m)) - np.sqrt(sizes)) * self.modes.vibrates_m

    @property
    def noise_m(self) -> Array:
        return self._of_the_frequencies(self.modes.noise_m)

    @cached_property
    def _errors_of_squares_m(self) -> Array | None:
        if self.constants_below is None:
            return None
        patterns = self.modes.patterns_max.reshape(len(self.constants), -1)
        steps_m = np.abs(((patterns @ (self.constants - self.constants_below)) * patterns).sum(axis=1))
        stiffness_m = np.abs(self.modes.squares_m)
        if self.epsilon is not None and self.oscillators:
            stiffness_m = stiffness_m + self.oscillators.coupling(self.epsilon).diagonal()
        return (
            np.maximum(steps_m, _LEAST_ERROR_WHEN_LIGHT * stiffness_m * (self.completion == 1)) * self.modes.vibrates_m
        )

    @property
    def basis_error_m(self) -> Array | None:
        return None if self._errors_of_squares_m is None else self._of_the_frequencies(self._errors_of_squares_m)

    @cached_property
    def basis_errors(self) -> dict[str, float]:
        """The relative basis errors: the median over the frequencies, and that of ε₀."""
        if (squares_m := self._errors_of_squares_m) is None or not (vibrates := self.modes.vibrates_m).any():
            return {}
        shares = self._of_the_frequencies(squares_m)[vibrates] / np.abs(self.modes.frequencies_m[vibrates])
        errors = {"frequencies": float(np.median(shares))}
        if self.epsilon is not None and self.oscillators:
            stiffer = replace(self.oscillators, squares_m=self.modes.squares_m + squares_m)
            own, other = (self.epsilon + modes.epsilon(np.zeros(1))[0] for modes in (self.oscillators, stiffer))
            errors["epsilon_static"] = float(np.linalg.norm(own - other) / np.linalg.norm(own))
        return {name: round(error, 9) for name, error in errors.items()}


def require_real_atoms(system: System) -> None:
    if system.settings.ghosts:
        raise InputError("A ghost has no mass, and so no vibrations. Drop ghosts.")


def field_part(ground: Solution, options: Mapping[str, Any], keep: Keeper | None = None) -> Tensors | None:
    """The response, which also chooses the basis and the mesh; None, with the reason in the log, if there is none."""
    options = {**options, "born": True}
    ResponseSettings.from_keywords(options)
    require_real_atoms(ground.given)
    if not ground.converged:
        raise InputError("Vibrations need a converged ground state. Pass the result of run_scf.")
    try:
        require_gap(ground)
        require_polarization(ground)
    except InputError as reason:
        warn(
            "result-left-out",
            "Only the frequencies are computed, with the settings of the ground state. The intensities, and all else, "
            "need a response to a field. %s",
            reason,
        )
        return None
    return respond_with_nuclei(ground, options, keep)


def vibrate(ground: Solution, tensors: Tensors | None) -> Vibrating:
    ground = tensors.ground if tensors else ground
    if tensors and not ground.given.is_solid:
        rotations = point_group_of(ground.given)
        if len(keeping(tensors.by_name["alpha"], rotations)) < len(rotations):
            _log.info("\nThe electrons have less symmetry than the atoms, so the modes are found without it.")
            ground = ground.with_given(ground.given.with_options(no_symmetry=True))
    if (copies := len(ground.given.full_symmetry.pure_translations)) > 1:
        _log.info(
            "\nThis cell holds %d primitive ones, so most of its modes are folded from other wave vectors. "
            "The option primitive leaves those out, at a far lower cost.",
            copies,
        )
    source = ForceConstants(replace(ground, response_focks=tensors.focks) if tensors else ground)
    completion, gradient_ax = ground.given.completion, by_given_atom(ground, atom_gradient(ground))
    found = Vibrating(ground, tensors, gradient_ax, completion, source.at_completion(completion))
    if completion and not (tensors and tensors.settings.no_basis_error):
        found = _converged(replace(found, constants_below=source.at_completion(completion - 1)), source)
    _warn_of_doubts(found)
    return found


def _converged(found: Vibrating, source: ForceConstants) -> Vibrating:
    """Soft modes need tight polarisation functions, which the response to a field does not."""
    while True:
        system, errors = found.ground.given.at_completion(found.completion), found.basis_errors
        missed = [name for name, error in errors.items() if error > RESULTS[name].basis]
        if found.modes.squares_m[0] < 0 or not (missed and may_raise_the_level(system)):
            break
        _log.info("In this basis the error of %s is about %s.", RESULTS[missed[0]].symbol, percent(errors[missed[0]]))
        try:
            constants = source.at_completion(found.completion + 1)
        except DoesNotFitError as reason:
            warn("memory-limit", "The basis of the force constants could not be refined further. %s", reason)
            break
        found = replace(found, completion=found.completion + 1, constants=constants, constants_below=found.constants)
    warn_of_errors(system, Errors({}, errors))
    return found


def _warn_of_doubts(found: Vibrating) -> None:
    frequencies, noise = found.modes.frequencies_m * PER_CM_PER_HARTREE, found.noise_m * PER_CM_PER_HARTREE
    completion = found.ground.given.completion
    also = "" if found.epsilon is None else ", and so are ε₀ and the electro-optic tensor"
    if (force := np.linalg.norm(found.gradient_ax, axis=1).max() * EV_PER_HARTREE / ANGSTROM_PER_BOHR) > _MOST_FORCE:
        warn(
            "not-relaxed",
            "The structure is not relaxed: a force of %.2f eV/Å is left. The low frequencies are then meaningless%s. "
            "The response to a field holds for the structure as it is. Run pbcscf relax first, in the same basis%s.",
            *(
                force,
                also,
                f" (basis_completion {COMPLETIONS[completion]})" * bool(completion),
            ),
        )
    if frequencies[0] < 0:
        warn(
            "imaginary-modes",
            "Imaginary modes, listed as negative: %d, down to %.1fi cm⁻¹. The structure is not at a minimum, so the "
            "low part of the spectra is meaningless%s. Move the atoms along such a mode, and relax them. If it is "
            "near zero, try tighter numerical settings first.",
            *((frequencies < 0).sum(), -frequencies[0], also),
        )
    if (doubtful := noise > np.maximum(_MOST_NOISE * np.abs(frequencies), _MOST_NOISE_PER_CM)).any():
        worst = (noise * doubtful).argmax()
        warn(
            "grid-noise",
            "The force constants are noisy: the mode at %.0f cm⁻¹ may be off by %.0f cm⁻¹. Use a tighter precision.",
            *(frequencies[worst], noise[worst]),
        )
    if found.epsilon is not None and found.tensors and found.oscillators and (omega := found.tensors.settings.omega):
        limit = _CLEAR_OF_THE_MODES * found.oscillators.highest_frequency(found.epsilon) * EV_PER_HARTREE
        if any(0 < energy < limit for energy in np.ravel(omega)):
            warn(
                "near-the-modes",
                "The indices are rough below %.3f eV: the modes absorb there, and are not damped.",
                limit,
            )
