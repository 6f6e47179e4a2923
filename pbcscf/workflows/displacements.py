"""The ground state with one atom moved a little, in the same basis, on the same mesh and on one fixed grid."""

from itertools import product

import numpy as np

from pbcscf._types import Array
from pbcscf.ground.checkpoint import Snapshot
from pbcscf.ground.scf import solve_scf
from pbcscf.ground.solution import Solution
from pbcscf.hamiltonian.plane_waves.density import plane_waves_for
from pbcscf.hamiltonian.plane_waves.waves import PlaneWaves
from pbcscf.hamiltonian.precision import screening_threshold
from pbcscf.runtime.log import quiet_scf
from pbcscf.runtime.warnings import without_warnings
from pbcscf.runtime.work import agreed
from pbcscf.system.structure import Structure
from pbcscf.system.system import System

_OFFSETS = np.array(list(product((0, 1 / 2, 1 / 4, 3 / 4, 1 / 3, 2 / 3), repeat=3)))  # in steps of the grid
_FAR_ENOUGH = 0.6
"""Of the offsets that reach this share of the best distance from nuclei to grid, the most symmetric is taken."""


@agreed
def _origin_off_the_nuclei(waves: PlaneWaves, structure: Structure) -> Array:
    """A GGA has a narrow spike at a pseudo-nucleus. One grid point on it can change a frequency by 10 %."""
    steps, corners = waves.lattice / np.array(waves.shape)[:, None], np.array(list(product((0, 1), repeat=3)))
    places = ((structure.positions - waves.origin) @ np.linalg.inv(steps) - _OFFSETS[:, None]) % 1
    distances = np.linalg.norm((places[:, :, None] - corners) @ steps, axis=-1).min(axis=(1, 2)).round(6)
    order = np.argsort(-distances, kind="stable")
    origins = waves.origin + _OFFSETS[order[distances[order] >= _FAR_ENOUGH * distances.max()]] @ steps
    return max(origins, key=lambda origin: waves.grid_operations(origin)[0].sum())


def _quietly(system: System, start: Snapshot) -> Solution:
    """An SCF that warns only of what the state at rest has not, and leaves the checkpoint to that one."""
    with quiet_scf(), without_warnings("repeated"):
        return solve_scf(system.with_options(checkpoint=None, restart=None, stability=False), start)


def at_another_level(ground: Solution, completion: int) -> Solution:
    return _quietly(ground.given.at_completion(completion).with_options(smearing=ground.smearing), ground.snapshot())


class Displacer:
    """Solves the states with one atom moved, in the cell as given."""

    def __init__(self, ground: Solution) -> None:
        system = ground.given.with_options(reduce_cell=False, smearing=ground.smearing)
        self._start = ground.start_for_moved_atoms()
        self.senses_are_alike = len(system.symmetry) == len(system.full_symmetry)
        """Whether a move and its reverse that the symmetry of a site relates have the same numerical errors."""
        if system.is_solid:
            threshold = screening_threshold(system.settings.precision, ground.hamiltonian.least_overlap)
            waves, images = plane_waves_for(system, threshold), system.symmetry.images_ga
            has_spikes = system.has_smooth_density and system.functional.variables > 1
            origin = _origin_off_the_nuclei(waves, system.structure) if has_spikes else waves.origin
            of_a_site = (images == np.arange(images.shape[1])).any(axis=1)
            self.senses_are_alike &= bool(waves.grid_operations(origin)[0][of_a_site].all())
            system = system.changed(grid_origin=origin)
        self._system = system

    def state(self, atom: int, move: Array) -> Solution:
        """The state with this atom moved by `move`, in bohr. It starts from the density at rest."""
        return _quietly(self._system.displaced(atom, move), self._start)
