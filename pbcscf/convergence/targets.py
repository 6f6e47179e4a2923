"""The errors that are good enough, and what is said of larger ones."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from pbcscf.runtime.warnings import warn
from pbcscf.system.kpoints.mesh import Mesh
from pbcscf.system.settings import COMPLETIONS
from pbcscf.system.system import System


class Target(NamedTuple):
    """The relative errors above which a warning is given, and down to which a mesh or a basis is refined."""

    symbol: str
    mesh: float
    basis: float
    drives: bool = True
    """Whether it is refined for without ktol. A frequency is not: near a resonance there may be no end to that."""


RESULTS = {
    "alpha": Target("α", 0.01, 0.015),
    "beta": Target("β", 0.03, 0.05),
    "gamma": Target("γ", 0.05, 0.10),
    "alpha_dynamic": Target("α(ω)", 0.01, 0.015, drives=False),
    "beta_dynamic": Target("β(ω)", 0.03, 0.05, drives=False),
    "gamma_dynamic": Target("γ(ω)", 0.05, 0.10, drives=False),
    "alpha_spectrum": Target("the linear spectrum", 0.05, 0.05, drives=False),
    "beta_spectrum": Target("the spectrum of χ⁽²⁾", 0.15, 0.15, drives=False),
    "shift_current": Target("the shift current", 0.15, 0.15, drives=False),
    "plasma_frequency": Target("the plasma frequency", 0.01, 0.02, drives=False),
    "excitations": Target("the excitation energies", float("inf"), 0.02),
    "oscillator_strengths": Target("the oscillator strengths", float("inf"), float("inf"), drives=False),
    "born_charges": Target("Z*", 0.015, 0.03),
    "alpha_derivatives": Target("∂α/∂u", 0.05, 0.10),
    "frequencies": Target("the frequencies", float("inf"), 0.02),
    "epsilon_static": Target("ε₀", float("inf"), 0.05),
}


class Goal(NamedTuple):
    """What a task asks of the refinement."""

    components: int
    """The components of its largest perturbation, which set its need for memory: 3 at first order, 6 at second."""
    ktol: float | None = None
    estimates_the_basis: bool = True
    needs_a_local_potential: bool = False
    """Whether the bands of a hybrid would mislead the estimate for the basis."""
    refines_sums: bool = False
    """Whether its results can take their sums from finer meshes."""
    steps: int | None = None
    """How many finer meshes these are, if another geometry has settled that."""

    def mesh_targets(self, system: System) -> dict[str, float]:
        """ktol holds for the lower tensors too, as symmetry may forbid the highest."""
        if self.ktol is not None:
            return dict.fromkeys(RESULTS, self.ktol)
        return {name: aim.mesh for name, aim in RESULTS.items() if aim.drives and "mesh" in system.left_open}


class Errors(NamedTuple):
    """The estimated errors by the name of each result, relative to its norm."""

    mesh: Mapping[str, float]
    basis: Mapping[str, float]
    exchange: Mapping[str, float] = MappingProxyType({})
    """From the fit by cells, and from a range of exchange that the program chose."""

    def of(self, name: str) -> str:
        """The errors of one result, as text for the end of a title."""
        kinds = (("k-mesh", self.mesh), ("basis", self.basis), ("exchange", self.exchange))
        return "".join(f"; {kind} error about {percent(errors[name])}" for kind, errors in kinds if name in errors)


def percent(error: float) -> str:
    return f"{100 * error:.0f} %" if error >= 0.1 else f"{round(100 * error, 3):.2g} %"


def warn_of_errors(system: System, errors: Errors, ktol: float | None = None, summed_on: Mesh | None = None) -> None:
    """`summed_on` is the mesh of a spectrum, which only ktol makes denser."""
    for name, error in errors.mesh.items():
        if error > (ktol or RESULTS[name].mesh):
            cure = "Set ktol, or a broadening." if summed_on else "Use a denser mesh, or set ktol."
            if system.refines_sums and name.endswith("_dynamic"):
                cure = "Set ktol. Across the gap, pbcscf spectrum is far quicker."
            symbol = RESULTS[name].symbol
            warn(
                "mesh-error",
                "%s is not converged on the %s k mesh: its error is about %s. %s",
                *(
                    symbol.replace("the ", "The ", 1) if summed_on else symbol,
                    summed_on or system.mesh,
                    percent(error),
                    cure,
                ),
            )
    for name, error in errors.exchange.items():
        if error > RESULTS[name].mesh:
            warn(
                "exchange-error",
                "The approximation of exact exchange leaves an error of about %s in %s. Tighten the precision a "
                "hundredfold, or set exchange_fit to pairs.",
                *(percent(error), RESULTS[name].symbol),
            )
    if missed := [name for name, error in errors.basis.items() if error > RESULTS[name].basis]:
        found = ", ".join(f"{percent(errors.basis[name])} in {RESULTS[name].symbol}" for name in missed)
        warn(
            "basis-error",
            "The basis leaves an error of about %s. %s",
            found,
            _cure(system, any(RESULTS[name].drives for name in missed)),
        )


def _cure(system: System, would_be_refined: bool) -> str:
    if system.completion + 1 == len(COMPLETIONS):
        return "There is no higher level of basis_completion; complete a larger basis, such as a triple-zeta one."
    higher = f"basis_completion to {COMPLETIONS[system.completion + 1]}"
    if "basis" not in system.left_open:
        return f"Set {higher}, or name neither a basis nor a level, and the response chooses."
    return (
        f"The next level does not fit: give more memory, or set {higher} on a coarser mesh."
        if would_be_refined
        else f"Set {higher}."
    )
