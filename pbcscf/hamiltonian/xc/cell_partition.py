"""Atom-centred quadrature points for a periodic system, one from each set that symmetry relates."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from pyscf.dft import gen_grid

from pbcscf._types import Array
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.integrals.harmonics import basis_radius
from pbcscf.hamiltonian.integrals.pyscf_model import pyscf_molecule
from pbcscf.hamiltonian.precision import grid_level
from pbcscf.hamiltonian.recipe import Cure, Load, Part, Recipe, Setup
from pbcscf.hamiltonian.term import higher_potentials
from pbcscf.hamiltonian.xc.atomic_grid import VALUES_OVER_PRODUCTS, AtomicQuadrature, on_atomic_grids
from pbcscf.hamiltonian.xc.partition import Partition
from pbcscf.hamiltonian.xc.term import ExchangeCorrelation
from pbcscf.runtime.work import thread_count
from pbcscf.system import series
from pbcscf.system.system import System

_GRID_RADIUS = 6.0  # in bohr: how far an atom's points are taken to reach, for the estimate of memory alone


_PARTITION = Partition(1.5, 6, 64)  # softer than the cells of exact exchange, so each point needs more neighbours


def cube_frame(lattice: Array, rotations: Array) -> tuple[Array, Array]:
    """Axes for the octahedral angular grid that share most rotations with a site; and those, in that frame.

    They are made from lattice vectors, so the grid turns with the structure.
    """
    steps = np.array([step for step in product((0, 1, -1), repeat=3) if step > (0, 0, 0)]) @ lattice
    best = (np.eye(3), rotations[:0])
    for first, second in product(steps[np.argsort(np.linalg.norm(steps, axis=1).round(6), kind="stable")], repeat=2):
        normal = np.cross(first, second)
        if np.linalg.norm(normal) > 1e-6:
            frame = np.array([axis / np.linalg.norm(axis) for axis in (first, np.cross(normal, first), normal)])
            turned = frame @ rotations @ frame.T
            shared = np.rint(turned[(np.abs(turned - np.rint(turned)) < 1e-8).all(axis=(1, 2))])
            best = max(best, (frame, shared), key=lambda choice: len(choice[1]))
    return best


def periodic_grids(system: System, level: int) -> list[tuple[Array, Array]]:
    """Points and weights for each symmetry-unique atom. The weights cover its equivalent atoms and points too."""
    structure, symmetry = system.structure, system.symmetry
    elements = {species.element: species.real for species in system.species.values()}
    one_of_each = pyscf_molecule(list(elements), 5 * np.outer(range(len(elements)), [1, 0, 0]), elements)
    spheres = gen_grid.gen_atomic_grids(one_of_each, radi_method=gen_grid.radi.treutler, level=level)
    grids = []
    for atom, copies in zip(*np.unique(symmetry.images_ga.min(axis=0), return_counts=True), strict=True):
        offsets, weights = spheres[structure.elements[atom]]
        frame, rotations = cube_frame(structure.lattice, symmetry.rotations[symmetry.images_ga[:, atom] == atom])
        # Equivalent points have the same largest projection on the images of a direction in general position.
        keys = (offsets @ (rotations @ [1, 1 / np.e, 1 / np.pi**2]).T).max(axis=1) / np.linalg.norm(offsets, axis=1)
        labels = np.column_stack([keys, np.log(np.linalg.norm(offsets, axis=1))]).round(9)
        if len(rotations) > 1:
            _, firsts, sets = np.unique(labels, axis=0, return_index=True, return_inverse=True)
            offsets, weights = offsets[firsts], np.bincount(sets.ravel(), weights)
        offsets = offsets @ frame
        weights = copies * weights * _PARTITION.shares(structure, atom, offsets)
        counts = np.abs(weights) > 1e-6 * system.settings.precision * np.minimum((offsets**2).sum(axis=1), 1) ** 3
        grids.append((structure.positions[atom] + offsets[counts], weights[counts]))
    return grids


def _memory(load: Load) -> dict[Cure, float]:
    """The bytes of the dense matrices over the functions that reach one atom's points, and of their indices."""
    system, structure, functions = load.system, load.system.given_structure, 0.0
    for symbol, species in system.species.items():
        for shell in species.shells:
            reach = basis_radius(replace(species, shells=(shell,)), VALUES_OVER_PRODUCTS * load.threshold)
            sites = structure.sites_near(structure.positions[0], reach + _GRID_RADIUS)[0]
            functions += shell.size * (np.array(structure.symbols)[sites] == symbol).sum()
    grids = max(len(system.species_a) / load.operations, len(system.species))
    return {Cure.CELL: functions**2 * (4 * grids + 12 * thread_count() * load.components * system.channels)}


def _gradient(
    xc: ExchangeCorrelation, quadrature: AtomicQuadrature, centres: list[int], density_csx: Array
) -> Gradient:
    rho = series.each_order(quadrature.rho, density_csx)
    energy_p, _, derivative = xc.on_points(rho[:1])
    potential = quadrature.potential(derivative)
    if len(rho) > 1:
        potential = np.concatenate([potential, higher_potentials(xc.kernel(rho[:1]), rho)])
    # By Euler's theorem, order n of the energy is Σ_k k v_(n−k) ρ_k / n.
    orders = np.array([0, 1, 1, 1, 2, 2, 2, 2, 2, 2])[: len(rho)]
    energies_cp = series.product(np.multiply, potential, rho * orders[:, None, None, None]).sum(axis=(1, 2))
    energies_cp = np.vstack([energy_p, energies_cp[1:] / orders[1:, None]])
    return quadrature.gradient(centres, _PARTITION, density_csx, potential, energies_cp)


def _build(setup: Setup) -> Part:
    xc, quadrature = on_atomic_grids(setup, periodic_grids(setup.system, grid_level(setup.system.settings.precision)))
    return Part(
        [xc], partial(_gradient, xc, quadrature, np.unique(setup.system.symmetry.images_ga.min(axis=0)).tolist())
    )


XC_WITH_CORES = Recipe(
    lambda s: s.is_solid and not s.has_smooth_density and s.functional.family != "HF", _build, _memory
)
