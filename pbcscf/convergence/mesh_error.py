"""The error that the k mesh leaves, from the sums over the bands on a finer one."""

from collections.abc import Mapping

from pbcscf.convergence.band_sums import BandSums, Values
from pbcscf.system.kpoints.irreducible import Mesh

_SAFETY = 1.25
"""The error is this multiple of the change to a finer mesh, which has an error of its own."""
_MARGIN = 0.7
"""A mesh is chosen for this share of the error allowed, as the potentials are still to change."""
_MARGIN_TO_THIN = 0.25
"""That share for a mesh that is coarser than the ground state's, on which the density is less certain too."""
_MOST_STEPS_AHEAD = 3
"""The finer meshes to try, each 1.5 times as dense. Further on, the potentials of this mesh say too little."""


class MeshError:
    def __init__(self, sums: BandSums) -> None:
        self._sums, self._system = sums, sums.ground.system
        self._known: dict[Mesh, Values] = {}

    def _on(self, mesh: Mesh) -> Values:
        if mesh not in self._known:
            system = self._system if mesh == self._system.mesh else self._system.on_mesh(mesh)
            self._known[mesh] = self._sums.over(system.kpoints.with_weight(), system.point_group)
        return self._known[mesh]

    def _errors_of(self, mesh: Mesh, finer: Mesh) -> dict[str, float]:
        return {name: _SAFETY * change for name, change in self._sums.changes(self._on(mesh), self._on(finer)).items()}

    def estimates(self) -> dict[str, float]:
        """The k-mesh error of each result, relative to its norm."""
        mesh, structure, unseen = self._system.mesh, self._system.structure, self._sums.unseen_mesh_errors()
        errors = self._errors_of(mesh, mesh.finer(structure)) if structure.dimension else {}
        return {name: round(error + unseen.get(name, 0), 9) for name, error in errors.items()}

    def mesh_for(self, targets: Mapping[str, float], may_thin: bool = False) -> Mesh:
        """The coarsest mesh that should meet the targets, as far as the present potentials show."""

        def is_enough(mesh: Mesh, finer: Mesh, margin: float = _MARGIN) -> bool:
            errors = self._errors_of(mesh, finer)
            return all(errors[name] <= margin * targets[name] for name in errors.keys() & targets.keys())

        mesh, structure, between = self._system.mesh, self._system.structure, None
        thinned = mesh.finer(structure, 2 / 3)
        if may_thin and thinned != mesh and is_enough(thinned, mesh, _MARGIN_TO_THIN):
            return thinned
        for _ in range(_MOST_STEPS_AHEAD):
            finer = mesh.finer(structure)
            if not finer.is_within_limits:
                break
            if is_enough(mesh, finer):
                return between if between and is_enough(between, finer) else mesh
            mesh, between = finer, mesh.finer(structure, 1.2)
        return mesh
