"""Moments, and states handed to PySCF, against PySCF's own SCF."""

import cases
import numpy as np
import pytest
from ase.build import bulk, molecule
from pyscf import mp
from pyscf.pbc import gto, scf
from pyscf.pbc import mp as periodic_mp

from pbcscf import InputError, run_scf


@pytest.mark.parametrize("charge", [0, 1])
def test_moments_populations_and_mp2_of_a_molecule(charge):
    atoms = cases.bent_ammonia()
    atoms.positions += [0.3, -1, 2]
    ground, peer = (
        run_scf(atoms, xc="hf", basis="cc-pvdz", charge=charge),
        cases.pyscf_state(atoms, "hf", "cc-pvdz", charge),
    )
    assert ground.dipole == pytest.approx(peer.dip_moment(unit="au", verbose=0), abs=2e-6)
    assert ground.quadrupole == pytest.approx(peer.quad_moment(unit="au", verbose=0), abs=1e-5)
    populations, charges = peer.mulliken_pop(verbose=0)
    assert ground.mulliken_charges == pytest.approx(charges, abs=1e-6)
    in_p = np.reshape(populations, (-1, peer.mol.nao))[:, peer.mol.search_ao_label("0 N .p")].sum()
    assert ground.mulliken_populations[0, 1] == pytest.approx(in_p, abs=1e-6)
    assert mp.MP2(ground.to_pyscf()).run().e_tot == pytest.approx(mp.MP2(peer).run().e_tot, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("H2O", {"xc": "b3lyp", "basis": "6-31g"}),
        ("H2O", {"xc": "lda", "basis": "gth-dzvp"}),
        ("SiH4", {"xc": "hf", "basis": "lanl2dz"}),
        ("CH3", {"xc": "hf", "basis": "6-31g", "rohf": True}),
        ("O2", {"xc": "pbe", "basis": "6-31g", "rohf": True}),
        ("CH3", {"xc": "pbe", "basis": "6-31g"}),
        ("H2O", {"xc": "hf", "basis": "6-31g", "smearing": ("fermi-dirac", 3)}),
    ],
)
def test_a_molecule_is_converged_in_pyscfs_own_terms(name, options):
    ground = run_scf(molecule(name), precision=1e-4, **options)
    field = ground.to_pyscf()
    assert field.converged and field.energy_tot() == pytest.approx(field.e_tot, abs=2e-6)
    assert np.abs(field.get_grad(field.mo_coeff, field.mo_occ)).max() < 1e-5


@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        (cases.aluminium_phosphide(), {"kmesh": (3, 1, 1)}),
        pytest.param(cases.silicon(), {"kpts": (2, 1, 1), "spin": 2}, marks=pytest.mark.slow),
        (bulk("Al"), {"kmesh": (2, 2, 1), "smearing": ("gaussian", 0.5)}),
        pytest.param(cases.polar_slab(), {"kmesh": (2, 1, 1)}, marks=pytest.mark.slow),
    ],
)
def test_a_solid_is_converged_in_pyscfs_own_terms(atoms, options):
    field = run_scf(atoms, xc="lda", basis="gth-szv", **options).to_pyscf()
    density = field.make_rdm1()
    core, potential = field.get_hcore(), field.get_veff(dm=density)
    assert field.energy_tot(density, core, potential) == pytest.approx(field.e_tot, abs=1e-5)
    assert np.abs(field.get_grad(field.mo_coeff, field.mo_occ, core + potential)).max() < 1e-4


@pytest.mark.slow
def test_mp2_of_a_crystal():
    atoms = cases.silicon()
    atom = list(zip(atoms.symbols, atoms.positions, strict=True))
    cell = gto.M(atom=atom, a=atoms.cell[:], basis="gth-szv", pseudo="gth-pbe", verbose=0)
    peer = scf.KRHF(cell, cell.make_kpts((2, 1, 1))).run(conv_tol=1e-10, chkfile=None)
    field = run_scf(atoms, xc="hf", basis="gth-szv", kmesh=(2, 1, 1)).to_pyscf()
    ours, theirs = (periodic_mp.KMP2(state).run() for state in (field, peer))
    print(ours.e_corr, theirs.e_corr, ours.e_tot, theirs.e_tot)
    assert ours.e_corr == pytest.approx(theirs.e_corr, abs=1e-6)
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-6)


def test_a_chain_off_the_x_axis_is_refused():
    atoms = cases.turned(cases.polar_hydrogen_chain(), np.roll(np.eye(3), 1, axis=0))
    with pytest.raises(InputError, match="along x"):
        run_scf(atoms, xc="lda", basis="gth-szv", kmesh=(2, 1, 1), precision=1e-3).to_pyscf()
