"""What a calculation along a path remembers of its earlier geometries."""

from dataclasses import dataclass

from pbcscf.ground.checkpoint import Snapshot
from pbcscf.system.structure import Structure


@dataclass(frozen=True, eq=False)
class Trail:
    meshed: Structure
    """Where the k mesh was chosen."""
    checked: Structure
    """Where a lower state was last looked for."""
    least_gap: float
    """The narrowest with which this state was found to be the lowest."""
    meshed_gap: float
    """The direct gap on the k mesh, when that was last found to be dense enough."""
    earlier: tuple[Snapshot, ...] = ()
    """This state at the geometries before, the latest first."""
