"""From the name of a solver to its steps. Every SCF solver is a generator with one Point for each Fock build."""

from collections.abc import Generator
from dataclasses import dataclass

from pbcscf._types import Array
from pbcscf.solvers.auto import automatic
from pbcscf.solvers.damping import DampedStart, Damping
from pbcscf.solvers.diis import LONGEST_HISTORY, Diis
from pbcscf.solvers.energy_diis import CAUTIOUS, EnergyDiis
from pbcscf.solvers.error_vectors import ErrorVector
from pbcscf.solvers.iteration import Mixer, Step, iterate
from pbcscf.solvers.oda import OptimalDamping
from pbcscf.solvers.problem import Point, Problem
from pbcscf.solvers.rotating.arh import arh
from pbcscf.solvers.rotating.level_shift import level_shifted
from pbcscf.solvers.rotating.trscf import trscf


@dataclass(frozen=True, eq=False)
class SolverChoice:
    name: str
    error_vector: ErrorVector
    weights_k: Array
    kept: float
    """The share of the old Fock matrix in a damped step."""
    level_shift: float = 0.0
    step: float = 1.0
    """For `auto`: the share of each residual that DIIS adds."""
    history: int = LONGEST_HISTORY
    blend: tuple[float, float] = CAUTIOUS
    """For `auto`: the error norms between which DIIS goes over into ADIIS."""
    starts_near: bool = True

    def diis(self, step: float = 1.0) -> Diis:
        return Diis(self.error_vector, self.weights_k, Damping(self.kept), step, self.history)

    def default_mixer(self, is_blended: bool) -> Mixer[Point]:
        diis = self.diis(self.step)
        return EnergyDiis("adiis", diis, self.weights_k, self.blend) if is_blended else diis


def linear_mixer(choice: SolverChoice) -> Mixer[Step]:
    """The chosen mixer among those that need no energy, and so serve the response too."""
    if choice.name == "damping":
        return Damping(choice.kept)
    return (
        DampedStart(Damping(choice.kept), choice.diis(), choice.weights_k)
        if choice.name == "damping-diis"
        else choice.diis()
    )


def scf_steps(choice: SolverChoice, problem: Problem, trial: Array) -> Generator[Point, None, None]:
    if choice.name == "auto":
        is_blended = not problem.is_smeared and not problem.is_open_shell
        yield from automatic(problem, trial, lambda: choice.default_mixer(is_blended), choice.starts_near)
    elif choice.name in ("trscf", "trscf-c", "arh"):
        yield (first := problem.evaluate(trial))
        yield from (
            arh(problem, first)
            if choice.name == "arh"
            else trscf(problem, first, "c" if choice.name == "trscf-c" else "d_orth")
        )
    elif choice.name == "level-shift":
        yield from level_shifted(problem, trial, choice.level_shift, choice.kept)
    elif choice.name in ("ediis", "adiis"):
        yield from iterate(problem.evaluate, trial, EnergyDiis(choice.name, choice.diis(), choice.weights_k))
    else:
        yield from iterate(problem.evaluate, trial, OptimalDamping() if choice.name == "oda" else linear_mixer(choice))
