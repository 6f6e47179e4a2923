"""Potentials with a nonlinear core correction."""

import cases
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule

from pbcscf import PBCSCF, InputError, run_scf

FILE = cases.ROOT / "tests" / "oracles" / "willand-pbe.gth"
CORRECTED = {"basis": "gth-szv", "pseudo": FILE}


def hydrogen_cyanide():
    return Atoms("HCN", [(0.2, 0.1, -1.05), (0, 0, 0), (0.05, -0.1, 1.15)])


def test_a_crystal_equals_cp2k():
    """CP2K 2023.1 at 1200 Ry, from oracles/cp2k_core_correction.py."""
    atoms = bulk("SiC", "zincblende", a=4.36)
    atoms.positions[1] += (0.05, -0.03, 0.02)
    atoms.calc = PBCSCF(kmesh=(3, 3, 3), **CORRECTED)
    forces = atoms.get_forces()[0] * units.Bohr / units.Hartree
    assert forces == pytest.approx([0.02760644, -0.01778622, 0.01336801], abs=1e-6)
    stress = [-26.28936, -26.68942, -26.81564, 6.35179, -4.05880, 3.02535]
    assert atoms.get_stress() / units.GPa == pytest.approx(stress, abs=1e-3)
    assert atoms.calc.ground.energy == pytest.approx(-14.3527088, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("xc", "spin"), [("lda", 0), ("pbe", 1)])
def test_the_spheres_of_a_chain_give_what_a_molecules_grid_does(xc, spin):
    """Two ways of adding the cores. An odd count of electrons comes from leaving out the hydrogen."""
    atoms, options = hydrogen_cyanide()[spin:], CORRECTED | {"xc": xc, "spin": spin, "precision": 1e-7}
    alone = run_scf(atoms, **options)
    atoms.cell, atoms.pbc = [(25, 0, 0), (0, 0, 0), (0, 0, 0)], (True, False, False)
    assert run_scf(atoms, kmesh=(1, 1, 1), **options).energy == pytest.approx(alone.energy, abs=2e-5)


@pytest.mark.parametrize(("xc", "charge"), [("pbe", 0), ("lda", 2), ("pbe0", 2)])
def test_a_molecules_forces_equal_differences(xc, charge):
    atoms, move = hydrogen_cyanide(), np.random.default_rng(1).normal(size=(3, 3))
    options = CORRECTED | {"xc": xc, "charge": charge, "spin": charge, "precision": 1e-4}
    plus, minus = (run_scf(Atoms(atoms.symbols, atoms.positions + h * move), **options).energy for h in (2e-4, -2e-4))
    atoms.calc = PBCSCF(**options)
    assert np.vdot(atoms.get_forces(), move) == pytest.approx((minus - plus) * units.Hartree / 4e-4, rel=2e-5)


def test_a_molecules_born_charges_and_raman_tensor_equal_differences():
    atoms, move = hydrogen_cyanide(), np.random.default_rng(1).normal(size=(3, 3))
    plus, minus = (
        cases.respond(run_scf(Atoms(atoms.symbols, atoms.positions + h * move), precision=1e-4, **CORRECTED))
        for h in (1e-3, -1e-3)
    )
    found = cases.respond(run_scf(atoms, precision=1e-4, **CORRECTED), raman=True)
    by_dipole, by_alpha = (
        np.einsum("afx,ax->f", found.born_charges_e, move),
        np.tensordot(move, found.alpha_derivatives, 2),
    )
    assert by_dipole == pytest.approx((plus.ground.dipole - minus.ground.dipole) * units.Bohr / 2e-3, abs=1e-4)
    assert cases.relative_error(by_alpha, (plus.alpha - minus.alpha) * units.Bohr / 2e-3) < 1e-3


def test_what_lacks_a_core_correction_is_refused():
    with pytest.raises(InputError, match="core's kinetic energy density"):
        run_scf(hydrogen_cyanide(), xc="r2scan", **CORRECTED)


@pytest.mark.filterwarnings("ignore:Function int1e")
@pytest.mark.parametrize(("name", "options"), [("H2O", {}), ("O2", {"xc": "lda"})])
def test_pyscf_is_given_the_core_correction(name, options):
    ground = run_scf(molecule(name), **options)
    field = ground.to_pyscf()
    assert field.energy_tot() == pytest.approx(ground.energy, abs=1e-8)
    assert np.abs(field.get_grad(field.mo_coeff, field.mo_occ)).max() < 1e-4
    with pytest.raises(InputError, match="know nothing of a core correction"):
        field.nuc_grad_method().kernel()


@pytest.mark.filterwarnings("ignore:Function int1e")
def test_pyscf_is_given_the_cores_of_a_crystal():
    ground = run_scf(cases.silicon(), kmesh=(1, 1, 1), basis="gth-szv", pseudo="pbcscf-1", smearing=("gaussian", 0.1))
    assert ground.to_pyscf().energy_tot() == pytest.approx(ground.energy, abs=1e-5)
