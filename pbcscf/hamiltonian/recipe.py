"""How a term joins the Hamiltonian: for which systems, how it is built, and what memory it takes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from pbcscf._types import Array
from pbcscf.hamiltonian.anchor import Anchor
from pbcscf.hamiltonian.exchange.supercell_images import SupercellImages
from pbcscf.hamiltonian.gradient import GradientOf
from pbcscf.hamiltonian.lattice.pairs import Reach
from pbcscf.hamiltonian.lattice.unique_pairs import UniquePairs
from pbcscf.hamiltonian.precision import screening_threshold
from pbcscf.hamiltonian.term import Term
from pbcscf.system.system import System


@dataclass(eq=False)
class Setup:
    """What terms are built from, and where they note their choices."""

    system: System
    unique: UniquePairs
    """The pairs of atoms whose functions overlap."""
    wide: UniquePairs
    """The overlapping pairs, and all that exact exchange or a U reaches."""
    threshold: float
    """Smaller products of basis functions are dropped."""
    anchor: Anchor
    spare_memory: float
    """In bytes. It may be spent on storing what could also be computed again."""
    description: dict[str, str] = field(default_factory=dict)
    """Rows for the log."""
    grid_shape: tuple[int, ...] = (1, 1, 1)
    earlier_terms: Sequence[Term] = ()
    """The terms of the same system with another share of exact exchange."""


LinearMap = Callable[[Array, int], Array]
"""From lattice matrices [c, s, x] and their rank, to others."""


class Part(NamedTuple):
    terms: Sequence[Term]
    gradient: GradientOf
    """The gradient of all these terms together."""
    coarser_fit: Callable[[], LinearMap] | None = None
    """For an approximation that needs an estimate: it builds the change of F = K D that a coarser one would make."""


class Cure(StrEnum):
    """What would lower a need for memory, in the words of the message."""

    MESH = "a coarser k mesh"
    MESH_OR_CELL = "a coarser k mesh or a smaller cell"
    CELL = "a smaller cell or basis"
    EXCHANGE_FIT = "the exchange_fit cells, a smaller cell or a coarser k mesh"
    GRID = "less vacuum or a looser precision"


class Load(NamedTuple):
    """The size of a job, as far as it is known before anything is built."""

    system: System
    lattice_size: float
    """The numbers in one lattice matrix."""
    operations: int
    kpoints: float
    components: int
    """1 for the SCF, and 3 or 6 for a response."""

    @property
    def threshold(self) -> float:
        """The screening threshold of a nearly dependent basis, as most all-electron solids have."""
        return screening_threshold(self.system.settings.precision, 1e-5)


class Extent(NamedTuple):
    """Which pairs of atoms a lattice matrix holds."""

    reach: Reach
    images: SupercellImages | None = None
    """Pairs beyond the reach, within the supercell of the k mesh."""


@dataclass(frozen=True)
class Recipe:
    applies: Callable[[System], bool]
    build: Callable[[Setup], Part]
    memory: Callable[[Load], Mapping[Cure, float]] = lambda _: {}
    """The bytes that the terms hold, beyond a few lattice matrices."""
    workspace: Callable[[Load], float] = lambda _: 0
    """The bytes that they take only while they are built."""
    extent: Callable[[System, Extent, float], Extent] | None = None
    """For terms that couple atoms whose functions do not overlap: it widens the pairs, at a screening threshold. They
    then take lattice matrices on the `wide` pairs."""
