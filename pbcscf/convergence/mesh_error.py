"""The error that the k mesh leaves, from the sums over the bands on finer ones; and what those sums add to a result."""

import logging
import time
from collections.abc import Mapping
from dataclasses import replace

from pbcscf.convergence.band_sums import BandSums, Values
from pbcscf.runtime.log import log_forecast
from pbcscf.system.kpoints.irreducible import KPoints, Mesh
from pbcscf.system.settings import TENSORS

_log = logging.getLogger(__name__)
_SAFETY = 1.25
"""The error is this multiple of the change to a finer mesh, which has an error of its own."""
_AFTER_ONE_STEP, _LEAST_SHARE, _MOST_SHARE = 0.6, 0.3, 1.5
"""That multiple for a result that takes the finer mesh's sums: after one step, and its bounds once there is a trend."""
_OVER_THAT_OF_ALPHA = 15.0
"""The most by which the potentials' error in β or γ exceeds that in α. In GaP and GaAs it is 4 times as large."""
_MARGIN = 0.7
"""A mesh is chosen for this share of the error allowed, as the potentials are still to change."""
_MARGIN_TO_THIN = 0.25
"""That share for a mesh that is coarser than the ground state's, on which the density is less certain too."""
_MOST_STEPS_AHEAD = 3
"""The finer meshes to try, each 1.5 times as dense. Further on, the potentials of this mesh say too little."""


class MeshError:
    """For a result that is that of the mesh on which it was solved."""

    def __init__(self, sums: BandSums) -> None:
        self._sums, self._system = sums, sums.ground.system
        self._known: dict[bytes, Values] = {}
        self._seconds_a_point = 0.0

    def _over(self, kpoints: KPoints) -> Values:
        kpoints = kpoints.with_weight()
        if (key := kpoints.vectors.tobytes() + kpoints.weights.tobytes()) not in self._known:
            started = time.monotonic()
            self._known[key] = self._sums.over(kpoints, self._system.point_group)
            self._seconds_a_point = (time.monotonic() - started) / len(kpoints)
        return self._known[key]

    def _changes(self, mesh: Mesh, finer: Mesh) -> dict[str, float]:
        """From the sums that a solution on the first mesh would have, to those on the second."""
        own = self._sums.quadrature
        quadrature = replace(own, system=self._system.on_mesh(mesh))
        solved = self._sums.kpoints if mesh == self._system.mesh else quadrature.to_solve_on()
        return self._sums.changes(self._over(solved), self._over(quadrature.on(finer)))

    def _left_by(self, changes: Mapping[str, float]) -> dict[str, float]:
        """The errors that the mesh of the solution leaves, from the changes to a finer one."""
        return {name: _SAFETY * change for name, change in changes.items()}

    def _with_the_unseen(self, errors: Mapping[str, float]) -> dict[str, float]:
        unseen = self._sums.unseen_mesh_errors()
        return {name: round(error + unseen.get(name, 0), 9) for name, error in errors.items()}

    def estimates(self) -> dict[str, float]:
        """The k-mesh error of each result, relative to its norm."""
        mesh, structure = self._system.mesh, self._system.structure
        return self._with_the_unseen(
            self._left_by(self._changes(mesh, mesh.finer(structure))) if structure.dimension else {}
        )

    def mesh_for(self, targets: Mapping[str, float], may_thin: bool = False) -> Mesh:
        """The coarsest mesh that should meet the targets, as far as the present potentials show."""

        def meets(errors: Mapping[str, float], margin: float) -> bool:
            return all(errors[name] <= margin * targets[name] for name in errors.keys() & targets.keys())

        def is_enough(mesh: Mesh, finer: Mesh) -> bool:
            return meets(self._left_by(self._changes(mesh, finer)), _MARGIN)

        mesh, structure, between = self._system.mesh, self._system.structure, None
        if self._sums.quadrature.is_deeply_patched:
            return mesh  # the gap has chosen it, and the trials would cost as much as the response
        thinned = mesh.finer(structure, 2 / 3)
        if may_thin and thinned != mesh and meets(self._changes(thinned, mesh), _MARGIN_TO_THIN / _SAFETY):
            return thinned
        for _ in range(_MOST_STEPS_AHEAD):
            finer = mesh.finer(structure)
            if not finer.is_within_limits:
                break
            if is_enough(mesh, finer):
                return between if between and is_enough(between, finer) else mesh
            mesh, between = finer, mesh.finer(structure, 1.2)
        return mesh


class RefinedSums(MeshError):
    """For a result that takes its sums from ever finer meshes, and only its potentials from that of the solution."""

    def __init__(self, sums: BandSums, steps: int = 1) -> None:
        super().__init__(sums)
        # A solution whose pockets only lost weight may agree with the first finer sums by chance.
        self.steps = max(steps, 1 + (sums.quadrature.is_deeply_patched and sums.kpoints.doublings is None))
        """How often the mesh of the sums has been made 1.5 times as dense."""

    def know(self, results: Values) -> None:
        """Errors are relative to these from now on. Until then the sums in the static potentials stood for them."""
        self._sums = self._sums.knowing(results)

    def mesh(self, steps: int) -> Mesh:
        return self.mesh(steps - 1).finer(self._system.structure) if steps else self._system.mesh

    def kpoints(self, steps: int) -> KPoints:
        return self._sums.kpoints_on(self.mesh(steps)) if steps else self._sums.kpoints

    def _at(self, steps: int) -> Values:
        return self._over(self.kpoints(steps))

    def _left_by(self, changes: Mapping[str, float]) -> dict[str, float]:
        errors = {name: self._sums.share_of_the_potentials(name) * change for name, change in changes.items()}
        # The potentials follow the first-order density. So where α has hardly changed, they serve β and γ too.
        most = _OVER_THAT_OF_ALPHA * errors["alpha"]
        return {name: min(error, most) if name in TENSORS else error for name, error in errors.items()}

    def corrections(self, steps: int | None = None) -> Values:
        """What the finest sums add to those of the solution."""
        solved, finest = self._at(0), self._at(self.steps if steps is None else steps)
        return {name: finest[name] - solved[name] for name in solved}

    def of_the_potentials(self) -> dict[str, float]:
        return self._with_the_unseen(self._left_by(self._sums.changes(self._at(0), self._at(self.steps))))

    def of_the_sums(self) -> dict[str, float]:
        """With a gap the error falls as exp(−cN). So if a change was r times the last, the next is r^1.5 times it."""
        sums = self._sums.corrected_by(self.corrections(self.steps - 1))
        last = sums.changes(self._at(self.steps - 1), self._at(self.steps))
        if self.steps == 1:
            return {name: _AFTER_ONE_STEP * change for name, change in last.items()}
        sums = self._sums.corrected_by(self.corrections(self.steps - 2))
        former, errors = sums.changes(self._at(self.steps - 2), self._at(self.steps - 1)), {}
        for name, change in last.items():
            ratio = min(change / max(former[name], 1e-12), 0.99) ** 1.5
            errors[name] = change * min(max(ratio / (1 - ratio), _LEAST_SHARE), _MOST_SHARE)
        return errors

    def estimates(self) -> dict[str, float]:
        potentials = self.of_the_potentials()
        return {name: round(error + potentials[name], 9) for name, error in self.of_the_sums().items()}

    def advance(self) -> None:
        self.steps += 1
        count = len(self.kpoints(self.steps))
        _log.info("Taking them on the %s mesh, over %d points.", self.mesh(self.steps), count)
        log_forecast(count * self._seconds_a_point)
