"""The ground state with one atom moved a little, in the same basis, on the same mesh and on one fixed grid."""

from pbcscf._types import Array
from pbcscf.ground.checkpoint import Snapshot
from pbcscf.ground.scf import solve_scf
from pbcscf.ground.solution import Solution
from pbcscf.runtime.log import quiet_scf
from pbcscf.runtime.warnings import without_warnings
from pbcscf.system.system import System


def _quietly(system: System, start: Snapshot) -> Solution:
    """It says only what the state at rest has not, and leaves the checkpoint to that one."""
    with quiet_scf(), without_warnings("repeated"):
        return solve_scf(system.with_options(checkpoint=None, restart=None, stability=False), start)


def at_another_level(ground: Solution, completion: int) -> Solution:
    return _quietly(ground.given.at_completion(completion).with_options(smearing=ground.smearing), ground.snapshot())


class Displacer:
    """It works in the cell as given."""

    def __init__(self, ground: Solution) -> None:
        system = ground.given.with_options(reduce_cell=False, smearing=ground.smearing)
        self._system = system.changed(grid_origin=system.structure.positions[0])
        self._start = ground.start_for_moved_atoms()

    def state(self, atom: int, move: Array) -> Solution:
        """From the density at rest. `move` is in bohr."""
        return _quietly(self._system.displaced(atom, move), self._start)
