"""The k mesh that a state needs, if the user named none.

The density matrix of an insulator decays over a length that grows as 1/gap, and the supercell of the mesh must hold
it. In a chain the states near the gap rule the forces. In two and three dimensions they are ever fewer of all. So the
number of points grows as 1/gap in every dimension, and from a narrower gap on in a higher one.

That of a smeared metal decays over ħv/πkT, with the Fermi velocity v. Its energy needs less than one such length, but
its elastic constants need several.
"""

import logging
from contextlib import suppress

import numpy as np

from pbcscf._units import EV_PER_HARTREE
from pbcscf.errors import DoesNotFitError
from pbcscf.ground.gap import direct_gap, gap_is_open
from pbcscf.ground.memory import spare_memory
from pbcscf.ground.solution import Solution
from pbcscf.ground.summary import LEAST_GAP
from pbcscf.runtime.warnings import warn
from pbcscf.system.kpoints.from_width import mesh_from_width
from pbcscf.system.kpoints.irreducible import DEFAULT_SUPERCELL_WIDTH, Mesh
from pbcscf.system.kpoints.mesh import MOST_POINTS
from pbcscf.system.system import System

_log = logging.getLogger(__name__)
_WIDE_GAPS = {1: 4.0, 2: 2.0, 3: 1.5}
"""In eV, by dimension: the direct gap for which the usual mesh is meant. A chain's supercell then holds five decay
lengths 2ħv/gap of a π band."""
_MOST_WIDTHS = {1: 40, 2: 3, 3: 2}
"""By dimension: the widest supercell of a mesh, over the usual one. It bounds the cost as the gap closes."""
_WORTH_ANOTHER_SCF = 1.4
"""A denser mesh is worth another SCF only if it has so many times the points."""
_TOWARDS_DOUBLE = (2, 1.75, 1.5, 1.25)
"""Factors on a metal's mesh. The later ones serve where the memory is short."""
_DECAY_LENGTHS, _WIDEST_FOR_A_METAL = 2.4, 5 * DEFAULT_SUPERCELL_WIDTH
_AS_TEMPERATURE = 0.25
"""kT over the width of any smearing but Fermi's, for the same decay at that distance."""
_LITTLE_WORK = 2e9
"""The k points times the cubed number of functions, up to which a mesh costs seconds."""
_NEAR_THE_FERMI_LEVEL = 0.3 / EV_PER_HARTREE  # so wide that a coarse mesh has levels there
_STEP = 1e-3  # in 1/bohr


def is_a_metal(state: Solution) -> bool:
    return state.system.is_solid and (state.gap == 0 or bool(state.smearing and not state.settings.smearing))


def _is_left_open(state: Solution) -> bool:
    return state.system.is_solid and "mesh" in state.settings.left_open


def lacks_a_metals_mesh(state: Solution) -> bool:
    return is_a_metal(state) and _is_left_open(state) and not state.given.has_metal_mesh


def on_a_metals_mesh(system: System, state: Solution) -> System:
    """Doubling keeps the points that showed the metal. A narrow gap may have led to as dense a mesh already."""
    doubled = mesh_from_width(system.structure, DEFAULT_SUPERCELL_WIDTH).finer(system.structure, 2)
    system = system.changed(has_metal_mesh=True)
    if system.structure.dimension == 3:
        least = max(doubled.count, system.mesh.count)
        if (system := for_elasticity(system, state, least)).mesh.count > least:
            return system
    if system.mesh.count >= doubled.count:
        return system
    _log.info("\nA metal needs a denser k mesh than an insulator. Doubling it.")
    return _densest_that_fits(system, [system.mesh.finer(system.structure, factor) for factor in _TOWARDS_DOUBLE])


def for_elasticity(system: System, state: Solution, least_points: int) -> System:
    """With the mesh that the elastic constants need; and on it, if that is cheap and has well over so many points."""
    width = _width_for_elasticity(state)
    wanted, most = (mesh_from_width(system.structure, w) for w in (width, min(width, _WIDEST_FOR_A_METAL)))
    system = system.changed(mesh_for_elasticity=wanted)
    is_cheap = most.count * state.copies * state.system.orbital_count**3 < _LITTLE_WORK
    if is_cheap and most.count > _WORTH_ANOTHER_SCF * least_points:
        with suppress(DoesNotFitError):  # the stress then warns
            spare_memory(system.on_mesh(most).reduced())
            _log.info("\nA metal needs a denser k mesh than an insulator. Its Fermi velocity asks for %s.", most)
            return system.on_mesh(most)
    return system


def _width_for_elasticity(state: Solution) -> float:
    """In bohr. The fastest sheets of the Fermi surface count most."""
    levels_skn = state.eigenvalues
    near = np.abs(levels_skn - state.fermi_level) < 5 * _NEAR_THE_FERMI_LEVEL
    if not (state.smearing and near.any()):
        return DEFAULT_SUPERCELL_WIDTH
    weights = state.system.kpoints.with_weight().weights[np.nonzero(near)[1]]
    weights = weights / np.cosh((levels_skn[near] - state.fermi_level) / _NEAR_THE_FERMI_LEVEL / 2) ** 2
    moved = (state.bands.levels(state.kpoints + step)[..., : near.shape[2]][near] for step in _STEP * np.eye(3))
    here = state.bands.levels(state.kpoints)[..., : near.shape[2]][near]
    squares = sum(((levels - here) / _STEP) ** 2 for levels in moved)
    velocity = np.sqrt(weights @ squares**2 / max(weights @ squares, 1e-12))
    kind, width = state.smearing
    temperature = width / EV_PER_HARTREE * (1 if kind == "fermi-dirac" else _AS_TEMPERATURE)
    return max(float(_DECAY_LENGTHS * velocity / (np.pi * temperature)), DEFAULT_SUPERCELL_WIDTH)


def warn_of_a_metals_stress(system: System) -> None:
    if (wanted := system.mesh_for_elasticity) and wanted.count > _WORTH_ANOTHER_SCF * system.mesh.count:
        warn(
            "mesh-error",
            "The %s k mesh gives this metal's volume, but its elastic constants can be off by 10 %% or more. For "
            "those, widen the smearing%s.",
            *(system.mesh, f", or name a mesh of {wanted}" * (wanted.count <= MOST_POINTS)),
        )


def _densest_that_fits(system: System, meshes: list[Mesh]) -> System:
    """The first mesh is the one wanted. If none fits, the system's own stays."""
    reasons = []
    for mesh in dict.fromkeys(meshes):
        try:
            spare_memory(system.on_mesh(mesh).reduced())
        except DoesNotFitError as reason:
            reasons.append(reason)
        else:
            system = system.on_mesh(mesh)
            break
    if reasons:
        text = "The %s k mesh is too coarse for a metal, and %s does not fit. %s"
        warn("memory-limit", text, system.mesh, meshes[0], reasons[0])
    return system


def on_the_mesh_for_its_gap(system: System, state: Solution) -> System | None:
    """The system on the denser k mesh that the state's direct gap needs; None if its own will do."""
    if not _is_left_open(state) or state.settings.rohf or is_a_metal(state):
        return None
    if not gap_is_open(state, LEAST_GAP)[0]:
        warn(
            "gap-closes", "The gap closes between the points of the k mesh: this is a metal. Give a mesh and smearing."
        )
        return None
    wide = _WIDE_GAPS[dimension := system.structure.dimension] / EV_PER_HARTREE
    if (gap := direct_gap(state, wide / _WORTH_ANOTHER_SCF)) > wide / _WORTH_ANOTHER_SCF:
        return None
    widths = min((wide / max(gap, LEAST_GAP)) ** (1 / dimension), _MOST_WIDTHS[dimension])
    mesh = mesh_from_width(system.structure, widths * DEFAULT_SUPERCELL_WIDTH)
    if mesh.count < _WORTH_ANOTHER_SCF * state.given.mesh.count:
        return None
    _log.info("\nA direct gap of %.2f eV needs a denser k mesh: %s.", gap * EV_PER_HARTREE, mesh)
    return system.on_mesh(mesh)
