"""The memory that a job needs, estimated before it starts, and how it is kept within the limit.

Each term states its own need. This adds that of the SCF or the response. What is left over is spent on a longer history
for the solvers; half of it on keeping integrals, where there are any.
"""

import math

import numpy as np

from pbcscf.errors import DoesNotFitError
from pbcscf.hamiltonian.assembly import recipes_for, widest_extent
from pbcscf.hamiltonian.exchange.kernel import kernel_radius, radius_of_the_mesh
from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.hamiltonian.precision import screening_threshold
from pbcscf.hamiltonian.recipe import Cure, Load
from pbcscf.runtime.memory import available_memory
from pbcscf.runtime.work import team, thread_count
from pbcscf.solvers.diis import LONGEST_HISTORY
from pbcscf.system.system import System

_PROGRAM = 0.4e9
"""In bytes: the interpreter and its libraries, with the freed memory that the allocator holds on to."""
_SHORTEST_HISTORY = 6
"""The cycles that DIIS must be able to keep for a job to count as fitting."""
_AMPLE_HISTORY, _AMPLE_BYTES = 12, 1e9
"""A history of more cycles than the first gains little, so it is kept only within the second, in bytes."""
_MOST_K_IMAGES = 96
"""Twice the order of the cubic group, for time reversal: a bound on what symmetry saves."""
_MOST_PAIRS_TO_COUNT = 3e6  # above so many pairs of atoms they are estimated, as listing them would be too dear
_USUAL_OVERLAP = 1e-5  # the least overlap eigenvalue that is assumed of a large basis
_DIFFUSE = 0.05
"""In 1/bohr². Such a function overlaps with hundreds of neighbours in a solid."""


def _lattice_matrix_size(system: System) -> float:
    """The numbers in one lattice matrix, from the surroundings of a few atoms."""
    structure = system.given_structure
    if structure.dimension == 0:
        return system.basis_size**2
    if system.has_lattice_exchange:
        # Exact exchange reaches over the supercell of the mesh, which may be too large even to count.
        ball = min((kernel_radius(system) / radius_of_the_mesh(system)[1]) ** structure.dimension, 1)
        if (pairs := ball * system.kpoint_count * len(structure.symbols) ** 2) > _MOST_PAIRS_TO_COUNT:
            return pairs * system.sizes_a.mean() ** 2
    sizes, symbols = system.sizes_a, np.array(structure.symbols)
    least_overlap = max(system.overlap_threshold, _USUAL_OVERLAP) if system.has_a_large_basis else 1
    threshold = screening_threshold(system.settings.precision, least_overlap)
    reach, images = widest_extent(system, threshold)
    total = 0.0
    for symbol, species in system.species.items():
        limits, atoms = np.array([reach[symbol, other] for other in symbols]), np.flatnonzero(symbols == symbol)
        partners = []
        for atom in atoms[:: math.ceil(len(atoms) / 2)]:
            longest = images.longest(limits.max()) if images else limits.max()
            sites, _, vectors = structure.sites_near(structure.positions[atom], longest)
            is_kept = (
                images.is_needed(vectors, limits[sites]) if images else np.linalg.norm(vectors, axis=1) <= limits[sites]
            )
            partners.append(sizes[sites[is_kept]].sum())
        total += len(atoms) * species.size * float(np.mean(partners))
    return total


def _load(system: System, components: int, lattice_size: float | None = None, kpoints: int | None = None) -> Load:
    size = lattice_size or _lattice_matrix_size(system)
    return Load(system, size, len(system.symmetry), kpoints or len(system.kpoints), components)


def _per_cycle(load: Load) -> float:
    """The bytes that a solver keeps of each cycle: the error, and two trials or one."""
    system, lattice_size, _, kpoints, components = load
    spins, size = system.channels, system.orbital_count
    if components > 1:
        return 24 * kpoints * size * components * sum(system.bands_s)
    trial = kpoints * size**2 * _block_bytes(system) / 2
    trial = trial if system.spinor_size > 1 else min(trial, 8 * lattice_size)
    return spins * (kpoints * size**2 * (8 if system.settings.smearing else 4) + 2 * trial)


def _held_share(load: Load) -> float:
    """The share of the k points that one rank holds."""
    ranks = team()[1]
    return math.ceil(load.kpoints / ranks) / math.ceil(load.kpoints) if load.kpoints >= ranks else 1.0


def _block_bytes(system: System) -> int:
    mesh = system.mesh
    has_real_phases = max(mesh.size) * system.given_structure.copies <= 2 and not (any(mesh.shift) or mesh.points)
    return 8 if has_real_phases and system.spinor_size == 1 else 16


def _workspace(system: System, kpoints: float, components: int) -> float:
    per_element = 4 * _block_bytes(system) + (components > 1) * 100 * components
    return system.orbital_count**2 * per_element * min(thread_count(), kpoints)


def _of_the_terms(load: Load) -> dict[Cure, float]:
    needs = [recipe.memory(load) for recipe in recipes_for(load.system)]
    return {cure: sum(need.get(cure, 0) for need in needs) for cure in Cure}


def _needs(load: Load) -> dict[Cure, float]:
    system, lattice_size, _, kpoints, components = load
    spins, size, needs = system.channels, system.orbital_count, _of_the_terms(load)
    of_the_points = Cure.MESH if kpoints > 1 else Cure.CELL
    if components == 1:
        blocks = kpoints * size**2 * _block_bytes(system) * (1 + 9 * spins)
        needs[of_the_points] += _held_share(load) * (_SHORTEST_HISTORY * _per_cycle(load) + blocks)
    else:
        orbitals = kpoints * size**2 * 16 * spins  # at a frequency every rank holds them all
        needs[of_the_points] += _held_share(load) * (4 + _SHORTEST_HISTORY) * _per_cycle(load) + orbitals
    working = 8 * lattice_size * (2 + spins * (4 + thread_count() / 2 + 7 * (components > 1) * components))
    working += 8 * lattice_size * 6 * system.settings.spin_orbit  # the operator and the spin currents
    needs[Cure.CELL] += working + _workspace(system, kpoints, components)
    while_building = max(recipe.workspace(load) for recipe in recipes_for(system)) + 8 * 8 * lattice_size
    needs[Cure.CELL] += max(while_building - sum(needs.values()), 0)
    return needs


def spare_memory(system: System, components: int = 1, kpoints: int | None = None) -> float:
    """The bytes left over, with so many k points or else the mesh's. Raises DoesNotFitError if the job does not fit.

    The first pass assumes the highest symmetry, so that a hopeless job does not wait for the search for it.
    """
    size = _lattice_matrix_size(system)
    _spare(Load(system, size, 48 * len(system.species_a), system.mesh.count / _MOST_K_IMAGES, components))
    return _spare(_load(system, components, size, kpoints))


def spare_beside(larger: System, held: System, components: int) -> float:
    """The bytes left over, or lacking, for one pass in a larger basis while a solution in a smaller one is held."""

    def one_pass(load: Load, matrices: int) -> float:
        in_lattice = 8 * load.lattice_size * (6 + load.system.channels * (2 + matrices * components))
        return sum(_of_the_terms(load).values()) + in_lattice

    both = one_pass(_load(held, 1), 2) + one_pass(_load(larger, components), 4) + _workspace(larger, 2, components)
    return available_memory(held.settings.memory) - _PROGRAM - both


def spare_at_a_frequency(system: System, hamiltonian: Hamiltonian, kpoints: int) -> float:
    """The bytes for trial vectors on so many k points. They have the room of the static response's history too."""
    load = _load(system, 3, hamiltonian.pairs.size, kpoints)
    return share_for_solvers(system) * _spare(load) + _held_share(load) * (4 + _SHORTEST_HISTORY) * _per_cycle(load)


def share_for_solvers(system: System) -> float:
    """The share of the spare memory that a solver's history may take. The rest may hold integrals."""
    return 1.0 if system.is_solid else 0.5


def longest_history(system: System, hamiltonian: Hamiltonian, components: int = 1, kpoints: int | None = None) -> int:
    """The cycles that a solver may keep, now that the size of the matrices is known."""
    load = _load(system, components, hamiltonian.pairs.size, kpoints)
    per_cycle = _per_cycle(load)
    fitting = _SHORTEST_HISTORY + int(_spare(load) * share_for_solvers(system) / (per_cycle * _held_share(load)))
    return min(fitting, max(_AMPLE_HISTORY, int(_AMPLE_BYTES / per_cycle)), LONGEST_HISTORY)


def _diffuse_exponents(system: System) -> str:
    """A sentence on the exponents that make a solid's matrices large, if there are any."""
    named = []
    for symbol, species in system.species.items():
        exponents = {a for shell in species.up_to(0).shells for a in shell.exponents if a < _DIFFUSE}
        if exponents and system.given_structure.dimension:
            named.append(f"{symbol} {', '.join(f'{a:.3g}' for a in sorted(exponents))}")
    cure = "A solid seldom needs them, and a least_exponent of 0.06 drops them."
    return f" Diffuse exponents make the basis reach far: {'; '.join(named)}. {cure}" if named else ""


def _taker(cure: Cure, system: System) -> str:
    return {
        Cure.MESH: f"the matrices of {system.basis_size} functions at each point of the {system.mesh} k mesh",
        Cure.CELL: f"the matrices and the integrals of {system.basis_size} basis functions",
        Cure.GRID: "the grids",
    }.get(cure, "the fit of exact exchange")


def _spare(load: Load) -> float:
    system, needs, available = load.system, _needs(load), available_memory(load.system.settings.memory)
    total = _PROGRAM + sum(needs.values())
    if total > available:
        cure = max(needs, key=lambda cure: needs[cure])
        raise DoesNotFitError(
            f"This job needs about {total / 1e9:.3g} GB of memory or more, and {available / 1e9:.3g} GB may be used. "
            f"Of that, {needs[cure] / 1e9:.3g} GB are for {_taker(cure, system)}. "
            f"Use {cure}, or give it more memory.{_diffuse_exponents(system)}"
        )
    return available - total
