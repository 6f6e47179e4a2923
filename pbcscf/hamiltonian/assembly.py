"""The choice of terms for a system. Nothing after this step asks whether the system is periodic."""

import numpy as np

from pbcscf._types import Array
from pbcscf.errors import InputError
from pbcscf.hamiltonian import precision
from pbcscf.hamiltonian.atomic_grid import AtomicQuadrature
from pbcscf.hamiltonian.bloch import BlochSum
from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.hamiltonian.hartree import Hartree
from pbcscf.hamiltonian.molecule import DenseSpace, ElectronRepulsion, becke_grid, nuclear_term, pyscf_molecule
from pbcscf.hamiltonian.one_electron import overlap_reach, two_centre_matrix
from pbcscf.hamiltonian.pair_transform import PlaneWaveDensity
from pbcscf.hamiltonian.pairs import PairList, Reach
from pbcscf.hamiltonian.plane_waves import PlaneWaves
from pbcscf.hamiltonian.projectors import nonlocal_matrix
from pbcscf.hamiltonian.term import FixedOperator, Term
from pbcscf.hamiltonian.unique_pairs import UniquePairs
from pbcscf.hamiltonian.xc import ExchangeCorrelation, UniformQuadrature
from pbcscf.hamiltonian.xc_derivatives import XcDerivatives
from pbcscf.system.species import GthPotential
from pbcscf.system.system import System


def assemble(system: System, spare_memory: float) -> Hamiltonian:
    """`spare_memory`, in bytes, may be spent on storing what could also be computed again."""
    periodic = system.structure.dimension > 0
    if periodic:
        _refuse_unsupported(system)
    threshold = precision.screening_threshold(system.settings.precision, _least_overlap(system))
    reach = overlap_reach(system.species, threshold)
    unique = _unique_pairs(system, reach if periodic else dict.fromkeys(reach, np.inf))
    kinetic = two_centre_matrix("int1e_kin", unique)[0]
    terms: list[Term] = [FixedOperator("kinetic", kinetic)]
    if any(isinstance(species.core, GthPotential) for species in system.species.values()):
        terms.append(FixedOperator("nonlocal pseudopotential", nonlocal_matrix(unique, threshold)))
    description = {"screening": f"{threshold:.0e}; {sum(len(g.pairs) for g in unique.groups)} unique atom pairs"}
    choose = _periodic_terms if periodic else _molecular_terms
    terms += choose(system, unique, threshold, spare_memory, description)
    return Hamiltonian(unique, two_centre_matrix("int1e_ovlp", unique)[0], terms, description)


def _unique_pairs(system: System, reach: Reach) -> UniquePairs:
    return UniquePairs(PairList(system.structure, system.species, reach), system.symmetry)


def _least_overlap(system: System) -> float:
    """The least overlap eigenvalue that is kept, at a few dozen points of the mesh."""
    settings = system.settings
    unique = _unique_pairs(system, overlap_reach(system.species, settings.overlap_threshold / 100))
    vectors: Array = system.kpoints.vectors[:: -(-len(system.kpoints) // 32)]
    overlap_kmn = BlochSum(unique.pairs, vectors).to_k(two_centre_matrix("int1e_ovlp", unique)[0])
    return max(float(np.linalg.eigvalsh(overlap_kmn).min()), settings.overlap_threshold)


def _refuse_unsupported(system: System) -> None:
    if system.functional.is_hybrid:
        raise InputError(
            f"{system.functional.name!r} needs exact exchange, which only molecular mode has. Use lda, pbe or pbesol."
        )
    for species in system.species.values():
        if not isinstance(species.core, GthPotential):
            raise InputError(
                f"The basis {species.basis_name} treats {species.symbol} without a GTH potential, which only molecular "
                "mode can. Use a GTH basis such as DZVP-MOLOPT-SR-GTH."
            )


def _periodic_terms(
    system: System, unique: UniquePairs, threshold: float, spare_memory: float, description: dict[str, str]
) -> list[Term]:
    lattice, corner = precision.density_box(system, system.structure, threshold)
    waves = PlaneWaves(lattice, corner, precision.density_cutoff(system), system.symmetry)
    description["density grid"] = f"{'×'.join(map(str, waves.shape))} points; cutoff {waves.cutoff**2:.0f} Ry"
    space = PlaneWaveDensity(unique, waves, threshold)
    terms: list[Term] = [Hartree(system, space)]
    if system.functional.family != "HF":
        quadrature = UniformQuadrature(space, system.functional.family == "GGA", 1e-3 * system.settings.precision)
        terms.append(ExchangeCorrelation(XcDerivatives(system.functional, len(system.electrons_s)), quadrature))
    return terms


def _molecular_terms(
    system: System, unique: UniquePairs, threshold: float, spare_memory: float, description: dict[str, str]
) -> list[Term]:
    molecule = pyscf_molecule(list(system.structure.symbols), system.structure.positions, dict(system.species))
    space = DenseSpace(unique.pairs)
    terms: list[Term] = [
        nuclear_term(system, molecule, space),
        ElectronRepulsion(system, molecule, space, spare_memory / 2),
    ]
    if system.functional.family != "HF":
        level = precision.becke_level(system.settings.precision)
        grid = becke_grid(molecule, level)
        description["density grid"] = f"{len(grid[1])} Becke points (PySCF's level {level})"
        quadrature = AtomicQuadrature(unique, [grid], system.functional.family == "GGA", threshold, spare_memory / 2)
        terms.append(ExchangeCorrelation(XcDerivatives(system.functional, len(system.electrons_s)), quadrature))
    return terms
