"""The gradient of the terms that live in plane waves."""

from pbcscf._types import Array
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.hartree import Hartree
from pbcscf.hamiltonian.uniform_grid import UniformQuadrature
from pbcscf.hamiltonian.xc import ExchangeCorrelation


def plane_wave_gradient(
    hartree: Hartree, xc: ExchangeCorrelation, quadrature: UniformQuadrature, density_sx: Array
) -> Gradient:
    """What each term does at fixed ρ(G), and what the basis functions do in the total potential."""
    field = hartree.space.field(density_sx[None], 0)
    energy, samples, derivative = xc.on_points(field)
    potential = quadrature.potential(derivative)
    total = hartree.gradient(field) + hartree.space.gradient(density_sx, potential + hartree.evaluate(field)[1])
    # The grid moves with the first atom, and the quadrature depends a little on where the grid lies.
    waves = quadrature.space.waves
    total.atoms_ax[0] += [waves.integral(potential, 1j * along * field) for along in waves.vectors]
    return Gradient(
        total.atoms_ax, total.strain_xy + quadrature.strain_slope(field, energy, samples[0], derivative[0], potential)
    )
