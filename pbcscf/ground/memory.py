"""An estimate of the memory that a job needs, before it starts."""

import math
from pathlib import Path

import numpy as np
import psutil

from pbcscf.errors import InputError
from pbcscf.hamiltonian.one_electron import overlap_reach
from pbcscf.hamiltonian.precision import grid_points
from pbcscf.system.system import System

_PROGRAM = 0.2e9
_USUAL_HISTORY = 12
_MOST_K_IMAGES = 96


def _available(system: System) -> float:
    if system.settings.memory is not None:
        return system.settings.memory * 1e9
    free = psutil.virtual_memory().available + psutil.Process().memory_info().rss
    container_limit = Path("/sys/fs/cgroup/memory.max")
    text = container_limit.read_text().strip() if container_limit.is_file() else ""
    return min(free, int(text)) if text.isdecimal() else free


def _lattice_matrix_size(system: System) -> float:
    """The numbers in one lattice matrix, from the surroundings of a few atoms."""
    structure = system.given_structure
    if structure.dimension == 0:
        return system.basis_size**2
    sizes = np.array([species.size for species in system.species_a])
    reach = max(overlap_reach(system.species, 1e-3 * system.settings.precision).values())
    sample = range(0, len(sizes), math.ceil(len(sizes) / 4))
    return sizes.sum() * np.mean([sizes[structure.sites_near(structure.positions[a], reach)[0]].sum() for a in sample])


def _integral_stores(system: System, kpoints: float, components: int) -> float:
    """The bytes of the fits for exact exchange and for the compact density, from their usual ranks."""
    if system.given_structure.dimension == 0:
        return 0
    sizes = np.array([species.size for species in system.species_a], dtype=float)
    total = 0.0 if system.has_gth else 8 * 250 * 40 * sizes.mean() ** 2 * len(sizes)
    if system.has_lattice_exchange:
        fits = 12 * 400 * (400 * sizes.sum() + 1500 * len(sizes)) + 24 * 500 * 150 * sizes.max() ** 2
        couplings = 2e5 * len(sizes) ** 2 * (2 * kpoints + 4)
        seen = 400 * (2 * kpoints * sizes.sum() + 1000 * sizes.mean())
        total += fits + couplings + seen * (16 * components * len(system.electrons_s) + 4 * len(sizes))
    return total


def _needs(system: System, kpoints: float, components: int) -> dict[str, float]:
    """Bytes, by the cure that would lower them. `components` is 1 for the SCF, and 3 or 6 for a response."""
    spins, size = len(system.electrons_s), system.basis_size
    # Exact exchange reaches over the supercell of the mesh.
    lattice_size = _lattice_matrix_size(system) + system.has_lattice_exchange * 1.5 * system.mesh.count * size**2
    variables = spins * (4 if system.functional.family == "GGA" else 1)
    if components == 1:
        per_point = size**2 * (16 + spins * (100 + 12 * _USUAL_HISTORY))
    else:
        per_point = 16 * size * (size * spins + components * sum(system.bands_s) * (4 + _USUAL_HISTORY))
    return {
        "a coarser k mesh": kpoints * per_point,
        "a coarser k mesh or a smaller cell": _integral_stores(system, kpoints, components),
        "a smaller cell or basis": 8 * lattice_size * (20 + spins * components * (6 + _USUAL_HISTORY))
        + 16 * size**2 * (8 + 10 * components),
        "less vacuum or a looser precision": 8 * grid_points(system) * (40 + variables * (variables + 3 * components)),
    }


def spare_memory(system: System, components: int = 1) -> float:
    """The bytes left for caches. Raises InputError if the job does not fit.

    The first pass assumes the highest symmetry, so that a hopeless job does not wait for the search for it.
    """
    available = _available(system)
    _check(_needs(system, system.mesh.count / _MOST_K_IMAGES, components), available)
    return _check(_needs(system, len(system.kpoints), components), available)


def _check(needs: dict[str, float], available: float) -> float:
    total = _PROGRAM + sum(needs.values())
    if total > available:
        raise InputError(
            f"This job needs about {total / 1e9:.3g} GB of memory or more, and {available / 1e9:.3g} GB may be used. "
            f"Use {max(needs, key=lambda cure: needs[cure])}, or give it more memory."
        )
    return (available - total) / 2
