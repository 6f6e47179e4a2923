"""The transitions of a spectrum as sums over the bands, and the mesh on which they are converged."""

import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.convergence.band_sums import BandSums, Values
from pbcscf.convergence.targets import RESULTS, percent
from pbcscf.ground.solution import Solution
from pbcscf.response.quadrature import Pocket, Quadrature
from pbcscf.response.spectrum.lines import Lines
from pbcscf.runtime.log import log_forecast
from pbcscf.system.kpoints.irreducible import DEFAULT_SUPERCELL_WIDTH, KPoints, Mesh, sample_of
from pbcscf.system.kpoints.patches import mesh_step

_log = logging.getLogger(__name__)
_SHARE_OF_THE_LAST_STEP = 1.2
"""The error falls a little more slowly than the square of the step, so this multiple of the last change is left."""
_FIRST_STEP = 2 * np.pi / (2 * DEFAULT_SUPERCELL_WIDTH)
"""In 1/bohr. Coarser meshes may agree by chance."""
_POINTS_OVER_THE_SCF, _LITTLE_WORK = 60, 3e9
"""Without ktol a mesh has at most so many times the SCF's points, unless it takes fewer multiplications than this."""
_BROADENING_FOR_THE_BASIS = 0.5 / EV_PER_HARTREE  # two bases are compared on few points
_ERROR_NAMES = {"alpha": "alpha_spectrum", "beta": "beta_spectrum", "shift": "shift_current"}


@dataclass(frozen=True, eq=False)
class SpectrumSums(BandSums):
    ground: Solution
    lines: Lines
    frequencies: Array
    step: float = 0.0
    """That of the mesh to be summed over, in 1/bohr."""

    def over(self, kpoints: KPoints, rotations: Array, completion: int | None = None) -> Values:
        return self.lines.strengths(self.ground, kpoints, self.step, completion)

    def changes(self, before: Values, after: Values) -> dict[str, float]:
        """As the root mean square over the frequencies."""
        old, new = (self.lines.components(strengths, self.frequencies) for strengths in (before, after))
        if "drude" in after:  # its bands cross at the Fermi level, so ε may rise as 1/ω, and the conductivity counts
            old["alpha"], new["alpha"] = (each["alpha"] * self.frequencies[:, None] for each in (old, new))
        # A tensor that symmetry nearly forbids, or that has yet to set in, is measured by α.
        least = {
            "alpha": 1e-6,
            "beta": 0.02 * np.linalg.norm(new["alpha"]),
            "shift": 0.02 * np.linalg.norm(new["alpha"]),
        }
        errors = {
            _ERROR_NAMES[name]: np.linalg.norm(new[name] - old[name]) / max(np.linalg.norm(new[name]), least[name])
            for name in new
        }
        if "drude" in after:
            was, now = before["drude"].sum(axis=0), after["drude"].sum(axis=0)
            least_weight = 0.02 * sum(self.ground.system.electrons_s)  # a semimetal has none in the limit
            errors["plasma_frequency"] = np.linalg.norm(now - was) / (2 * max(float(np.linalg.norm(now)), least_weight))
        return {name: float(error) for name, error in errors.items()}

    def carried_to(self, probe: Solution) -> "SpectrumSums":
        return replace(self, ground=probe)

    def sample(self) -> KPoints:
        system = self.ground.system
        return sample_of(system.mesh, system.structure, system.symmetry)

    def for_the_basis(self) -> "SpectrumSums":
        system, broadening = self.ground.system, max(self.frequencies.imag.max(), _BROADENING_FOR_THE_BASIS)
        step = mesh_step(system.mesh, system.structure)
        return replace(self, frequencies=self.frequencies.real + 1j * broadening, step=step)

    def on_finer_meshes(
        self, pockets: Sequence[Pocket], ktol: float | None
    ) -> Iterator[tuple[Mesh, Values, dict[str, float]]]:
        """Each mesh with its strengths and their errors, until these are small enough or the next is too dear."""
        system, structure = self.ground.system, self.ground.system.structure
        mesh = system.mesh.finer(structure, max(mesh_step(system.mesh, structure) / _FIRST_STEP, 1) - 1e-9)
        most = max(_POINTS_OVER_THE_SCF * len(system.kpoints), _LITTLE_WORK / self.work_a_point())
        before, seconds_a_point = None, 0.0
        while True:
            kpoints = Quadrature(system.on_mesh(mesh), pockets).on(mesh).with_weight()
            _log.info("Summing the transitions on the %s mesh, over %d points.", mesh, len(kpoints))
            log_forecast(seconds_a_point * len(kpoints))
            started = time.monotonic()
            after = replace(self, step=mesh_step(mesh, structure)).over(kpoints, system.point_group)
            seconds_a_point, finer = (time.monotonic() - started) / len(kpoints), mesh.finer(structure)
            if before is not None:
                errors = {n: round(_SHARE_OF_THE_LAST_STEP * c, 9) for n, c in self.changes(before, after).items()}
                yield mesh, after, errors
                missed = [name for name, error in errors.items() if error > (ktol or RESULTS[name].mesh)]
                is_dear = not ktol and len(kpoints) * finer.count / mesh.count > most
                if not missed or is_dear or not finer.is_within_limits:
                    return
                _log.info("They leave about %s in %s.", percent(errors[missed[0]]), RESULTS[missed[0]].symbol)
            before, mesh = after, finer
