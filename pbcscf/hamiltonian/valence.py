"""The Hartree and exchange-correlation terms of a smooth density, by the Gaussian and plane-wave (GPW) method."""

from functools import partial

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.electrostatics.hartree import Hartree
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.plane_waves.density import density_in_plane_waves, plane_wave_memory
from pbcscf.hamiltonian.recipe import Part, Recipe, Setup
from pbcscf.hamiltonian.term import higher_potentials
from pbcscf.hamiltonian.xc.term import ExchangeCorrelation
from pbcscf.hamiltonian.xc.uniform_grid import UniformQuadrature
from pbcscf.system.series import each_order, product


def _gradient(hartree: Hartree, xc: ExchangeCorrelation, quadrature: UniformQuadrature, density_csx: Array) -> Gradient:
    """The gradient: each term's at fixed ρ(G), plus the Pulay term of the basis functions in the total potential."""
    space, waves = hartree.space, hartree.space.waves
    rho = each_order(space.rho, density_csx)
    energy_p, samples, derivative = xc.on_points(rho[:1])
    potential = quadrature.potential(derivative)
    strain_xy = quadrature.strain_slope(rho[:1], float(energy_p.sum()), samples[0], derivative[0], potential)
    electrostatic = hartree.evaluate(rho[:1])[1]
    if len(rho) > 1:
        potential = np.concatenate([potential, higher_potentials(xc.kernel(rho[:1]), rho)])
        electrostatic = np.concatenate([electrostatic, higher_potentials(hartree, rho)])
    total = hartree.gradient(rho) + space.gradient(density_csx, potential + electrostatic)

    def by_the_grid(v: Array, rho: Array) -> Array:
        return -waves.volume * waves.vectors @ (waves.weights * (v.conj() * rho).imag.sum(axis=(0, 1)))

    if not quadrature.moves_with_the_first_atom:
        return Gradient(total.atoms_ax, total.strain_xy + strain_xy)
    # The quadrature depends a little on where the grid lies.
    total.atoms_ax[:, 0] += (adjoint_cx := product(by_the_grid, potential, rho))
    net = quadrature.symmetry.rotations.mean(axis=0) @ adjoint_cx[0]
    return Gradient(total.atoms_ax, total.strain_xy + strain_xy, float(np.linalg.norm(net)))


def _build(setup: Setup) -> Part:
    system, space = setup.system, density_in_plane_waves(setup)
    hartree = Hartree(system, space)
    if system.functional.family == "HF":
        return Part([hartree], hartree.whole_gradient)
    quadrature = UniformQuadrature(system, space)
    xc = ExchangeCorrelation(system.functional, quadrature)
    return Part([hartree, xc], partial(_gradient, hartree, xc, quadrature))


SMOOTH_VALENCE = Recipe(lambda system: system.is_solid and system.has_smooth_density, _build, plane_wave_memory)
