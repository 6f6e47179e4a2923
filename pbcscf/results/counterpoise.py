"""The result of a counterpoise calculation."""

from dataclasses import dataclass, field

from pbcscf.results.ground_state import GroundState
from pbcscf.runtime.warnings import RunWarning, collected


@dataclass(frozen=True, eq=False)
class Counterpoise:
    """In Ha, for one cell. The parts keep the geometry and the cell that they have in the whole."""

    ground: GroundState = field(repr=False)
    """Of the whole."""
    energies_alone: tuple[float, ...]
    """Of the fragment and of the other atoms, each in its own basis."""
    energies_with_ghosts: tuple[float, ...]
    """The same, in the basis of the whole."""
    warnings: tuple[RunWarning, ...] = field(default_factory=collected, repr=False)
    """Those of the whole run up to this result, each with a stable `code` and its `message`."""

    @property
    def interaction_energy(self) -> float:
        """Corrected. It is negative if the parts bind."""
        return self.ground.energy - sum(self.energies_with_ghosts)

    @property
    def uncorrected_interaction_energy(self) -> float:
        return self.ground.energy - sum(self.energies_alone)

    @property
    def superposition_error(self) -> float:
        """By how much the parts bind too strongly. Add it to an adsorption energy from relaxed parts."""
        return sum(self.energies_alone) - sum(self.energies_with_ghosts)
