"""Forces and stress. At self-consistency they are the derivatives of E[D] − Tr(W S) at fixed D and W."""

from dataclasses import replace

from ase.stress import full_3x3_to_voigt_6_stress

from pbcscf._types import Array
from pbcscf._units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from pbcscf.errors import InputError
from pbcscf.ground.solution import Solution
from pbcscf.ground.unfolding import in_the_given_cell
from pbcscf.hamiltonian.gradient import Gradient, two_centre_gradient
from pbcscf.runtime.work import agreed


def _energy_gradient(ground: Solution) -> Gradient:
    """The derivatives of the free energy: by the atoms' positions in Ha/bohr, and by the strain in Ha."""
    if not ground.converged:
        raise InputError("Forces and stress need a converged ground state.")
    of_the_overlap = two_centre_gradient(
        "int1e_ipovlp", ground.hamiltonian.unique, -ground.weighted_density_x[None, None]
    )
    currents_cax = None if ground.currents_ax is None else ground.currents_ax[None]
    total = ground.hamiltonian.gradient(ground.density_sx[None], of_the_overlap, currents_cax)
    return _within_the_cell(replace(total, atoms_ax=total.atoms_ax[0]), ground)


def _within_the_cell(gradient: Gradient, ground: Solution) -> Gradient:
    projector = ground.system.structure.periodic_projector
    return replace(gradient, strain_xy=projector @ gradient.strain_xy @ projector)


@agreed
def atom_gradient(ground: Solution) -> Array:
    """[atom, x]: the gradient ∂E/∂u of the free energy in Ha/bohr, in the working cell."""
    return _energy_gradient(ground).atoms_ax


@agreed
def forces_and_stress(ground: Solution) -> dict[str, Array]:
    """Forces in eV/Å and, with a volume, the Voigt stress in eV/Å³, as in ASE."""
    ground = in_the_given_cell(ground)
    gradient, atoms, results = _energy_gradient(ground), ground.system.atoms, {}
    results["forces"] = -gradient.atoms_ax * EV_PER_HARTREE / ANGSTROM_PER_BOHR + 0.0
    if atoms.pbc.any() and atoms.cell.rank == 3:
        results["stress"] = full_3x3_to_voigt_6_stress(gradient.strain_xy) * EV_PER_HARTREE / atoms.get_volume()
    return results
