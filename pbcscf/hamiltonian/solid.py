"""The Hartree and exchange-correlation terms of a solid, for pseudopotentials, ECPs and all electrons alike.

The density is a smooth part ρ̃ in plane waves, and a compact part c on each hard atom. With an atom's filling b,

    E_xc = ∫ e(ρ̃ + Σ b) + Σ ∫ [e(ρ̃ + c) − e(ρ̃ + b)]

The first integral is over the FFT grid, and each of the others over a small sphere. This is the sum of the Gaussian and
augmented plane-wave (GAPW) method of Lippert, Hutter and Parrinello, but ρ̃ is interpolated, and not projected.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.electrostatics.hartree import Hartree
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.one_centre.split import POLYNOMIALS
from pbcscf.hamiltonian.plane_waves.waves import PlaneWaves
from pbcscf.hamiltonian.precision import box_margin, grid_bytes
from pbcscf.hamiltonian.recipe import Cure, Load, Part, Recipe, Setup
from pbcscf.hamiltonian.resolution import Resolution
from pbcscf.hamiltonian.split_density import SplitDensity
from pbcscf.hamiltonian.term import higher_potentials
from pbcscf.hamiltonian.xc.filling import Filling
from pbcscf.hamiltonian.xc.sphere import radial_grids
from pbcscf.hamiltonian.xc.sphere_quadrature import SphereQuadrature
from pbcscf.hamiltonian.xc.term import ExchangeCorrelation
from pbcscf.hamiltonian.xc.uniform_grid import UniformQuadrature
from pbcscf.runtime.work import team
from pbcscf.system.series import each_order
from pbcscf.system.system import System

_WithItsPotential = Callable[[Array], tuple[Gradient, Array]]


def _gradient(
    system: System, hartree: Hartree, functionals: Sequence[_WithItsPotential], density_csx: Array
) -> Gradient:
    """Each term's at a fixed density in its space, and the Pulay term of the basis functions in the total potential."""
    rho = each_order(hartree.space.rho, density_csx)
    total, potential = hartree.gradient(rho), hartree.evaluate(rho[:1])[1]
    if len(rho) > 1:
        potential = np.concatenate([potential, higher_potentials(hartree, rho)])
    for of_the_functional in functionals:
        gradient, more = of_the_functional(rho)
        total, potential = total + gradient, np.add(potential, more, out=more)
    total += hartree.space.gradient(density_csx, potential)
    if system.grid_origin is None:  # the grid moves with the first atom, which so takes up its net force
        total = total.symmetrised(system.symmetry)
        total.atoms_ax[:, 0] -= total.atoms_ax.sum(axis=1)
    return total


def _quadratures(system: System, space: SplitDensity) -> list[UniformQuadrature | SphereQuadrature]:
    if not (radials := radial_grids(system, space.resolution)):
        return [UniformQuadrature(system, space, None)]
    filling = Filling(space.waves, system.structure, radials, space.parts)
    return [UniformQuadrature(system, space, filling), SphereQuadrature(system, space, radials)]


def _build(setup: Setup) -> Part:
    system, resolution = setup.system, Resolution.of(setup.system)
    margin = box_margin(system, setup.threshold)
    waves = PlaneWaves(
        system.structure, margin, resolution.cutoff, system.symmetry, system.least_grid, system.grid_origin
    )
    setup.grid_shape = waves.shape
    setup.description["plane waves"] = f"{'×'.join(map(str, waves.shape))} points; cutoff {waves.cutoff**2:.0f} Ry"
    space = SplitDensity(setup.unique, waves, resolution, setup.threshold, system.functional.has_tau)
    if space.compact.size:
        setup.description["compact density"] = f"on {', '.join(s.species.symbol for s in space.compact.atoms_of)}"
    hartree = Hartree(system, space)
    quadratures = [] if system.functional.family == "HF" else _quadratures(system, space)
    terms = [ExchangeCorrelation(system.functional, quadrature) for quadrature in quadratures]
    functionals = [partial(own.gradient, term.on_a_patch) for own, term in zip(quadratures, terms, strict=True)]
    return Part([hartree, *terms], partial(_gradient, system, hartree, functionals))


def _memory(load: Load) -> dict[Cure, float]:
    """The bytes of the grid, and of the products of primitives for a quarter of the pairs of soft exponents."""
    per_element = []
    for species in load.system.species_a:
        exponents = {a for shell in species.shells for a in shell.exponents if a < 2}
        per_element.append(len(exponents) ** 2 / 4 * 200 / species.size**2)
    # All are planned before a share of them is held.
    products = (1 + 1 / team()[1]) * load.lattice_size / 2 * float(np.mean(per_element)) / load.operations
    # A tight primitive meets about half of an atom's partners, each as a polynomial.
    split = Resolution.of(load.system).split
    rows = np.mean([(species in split) * (1 + POLYNOMIALS / species.size) for species in load.system.species_a])
    products += 4 * float(rows) * load.lattice_size / (load.operations * team()[1])
    return {Cure.CELL: products, Cure.GRID: grid_bytes(load.system, load.components)}


SOLID = Recipe(lambda system: system.is_solid, _build, _memory)
