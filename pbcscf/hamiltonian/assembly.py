"""The choice of terms for a system."""

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.anchor import Anchor
from pbcscf.hamiltonian.cores.projectors import GTH_PROJECTORS
from pbcscf.hamiltonian.cores.semilocal import PERIODIC_ECP
from pbcscf.hamiltonian.cores.spin_orbit import SpinOrbit
from pbcscf.hamiltonian.dispersion import DISPERSION
from pbcscf.hamiltonian.exchange.supercell_images import SupercellImages
from pbcscf.hamiltonian.exchange.term import LATTICE_EXCHANGE
from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.hamiltonian.hubbard.term import HUBBARD
from pbcscf.hamiltonian.kinetic import KINETIC
from pbcscf.hamiltonian.lattice.bloch import BlochSum
from pbcscf.hamiltonian.lattice.one_electron import overlap_reach, two_centre_matrix
from pbcscf.hamiltonian.lattice.pairs import PairList, Reach
from pbcscf.hamiltonian.lattice.unique_pairs import UniquePairs
from pbcscf.hamiltonian.molecule.recipe import MOLECULE
from pbcscf.hamiltonian.narrowing import Narrowing
from pbcscf.hamiltonian.precision import screening_threshold
from pbcscf.hamiltonian.recipe import Extent, Recipe, Setup
from pbcscf.hamiltonian.solid import SOLID
from pbcscf.runtime.memory import release_freed_memory
from pbcscf.runtime.work import agreed, dense_threads
from pbcscf.system.system import System

RECIPES = (
    KINETIC,
    GTH_PROJECTORS,
    DISPERSION,
    MOLECULE,
    SOLID,
    PERIODIC_ECP,
    LATTICE_EXCHANGE,
    HUBBARD,
)


def recipes_for(system: System) -> list[Recipe]:
    return [recipe for recipe in RECIPES if recipe.applies(system)]


def widest_extent(system: System, threshold: float) -> Extent:
    """The pairs of a solid's atoms that any of its terms couples."""
    extent = Extent(overlap_reach(system.species, threshold))
    for recipe in recipes_for(system):
        extent = recipe.extent(system, extent, threshold) if recipe.extent else extent
    return extent


def assemble(
    system: System,
    spare_memory: float,
    least_overlap: float | None = None,
    earlier: Hamiltonian | None = None,
    anchor: Anchor | None = None,
) -> Hamiltonian:
    """`spare_memory`, in bytes, may be spent on storing what could also be computed again.

    Given `least_overlap`, the thresholds are those of another geometry. `earlier` is the Hamiltonian of the same system
    with another share of exact exchange. An `anchor` is used if its geometry is near enough.
    """
    least_overlap, anchor = least_overlap or _least_overlap(system), earlier.anchor if earlier else anchor
    if not (anchor and anchor.holds_for(system.structure, least_overlap)):
        anchor = Anchor(system.structure, least_overlap)
    threshold = screening_threshold(system.settings.precision, anchor.least_overlap)
    reach = overlap_reach(system.species, threshold)
    unique = wide = _unique_pairs(system, reach if system.is_solid else dict.fromkeys(reach, np.inf))
    if system.is_solid and any(recipe.extent for recipe in recipes_for(system)):
        wide = earlier.unique if earlier else _unique_pairs(system, *widest_extent(system, threshold))
    setup = Setup(system, unique, wide, threshold, anchor, spare_memory)
    setup.earlier_terms = earlier.terms if earlier else ()
    setup.description["screening"] = f"{threshold:.0e}; {sum(len(g.pairs) for g in unique.groups)} unique atom pairs"
    parts, narrowing = [], None if wide is unique else Narrowing(unique.pairs, wide.pairs)
    for recipe in recipes_for(system):
        part = recipe.build(setup)
        parts.append(narrowing.widened(part) if narrowing and not recipe.extent else part)
        release_freed_memory()
    overlap_x = two_centre_matrix("int1e_ovlp", unique)[0]
    return Hamiltonian(
        wide,
        narrowing.padded(overlap_x) if narrowing else overlap_x,
        [term for part in parts for term in part.terms],
        setup.description,
        [part.gradient for part in parts],
        anchor,
        setup.grid_shape,
        next((part.coarser_fit for part in parts if part.coarser_fit), None),
        UniquePairs(wide.pairs, system.charge_symmetry) if system.charge_symmetry.flips_g.any() else None,
        SpinOrbit(unique, threshold, narrowing) if system.settings.spin_orbit else None,
    )


def _unique_pairs(system: System, reach: Reach, images: SupercellImages | None = None) -> UniquePairs:
    return UniquePairs(PairList(system.structure, system.species, reach, images), system.symmetry)


@agreed
def _least_overlap(system: System) -> float:
    """The least overlap eigenvalue that is kept, at a few dozen points of the mesh."""
    unique = _unique_pairs(system, overlap_reach(system.species, system.overlap_threshold / 100))
    vectors: Array = system.kpoints.vectors[:: -(-len(system.kpoints) // (32 if system.basis_size < 1000 else 4))]
    overlap_kmn = BlochSum(unique.pairs, vectors).to_k(two_centre_matrix("int1e_ovlp", unique)[0])
    with dense_threads(system.basis_size):
        return max(float(np.linalg.eigvalsh(overlap_kmn).min()), system.overlap_threshold)
