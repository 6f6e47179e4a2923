"""Energies against other programs. tests/oracles/pyscf_crystals.py makes the stored PySCF values."""

import cases
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from pyscf import dft, gto
from pyscf.pbc import dft as periodic_dft
from pyscf.pbc import gto as periodic_gto

from pbcscf import run_scf


@pytest.mark.parametrize(("size", "energy"), [(4, -7.91428232), (8, -7.9214281)])
def test_silicon(size, energy):
    """4³ is from PySCF 2.15.1, 8³ from a separate NumPy program. CP2K 2023.1 gives −7.9142828 and −7.9214286."""
    ground = run_scf(cases.silicon(), xc="lda", basis="gth-dzvp", kmesh=(size,) * 3)
    assert ground.energy == pytest.approx(energy, abs=1e-6)
    assert ground.electrons == pytest.approx(8, abs=1e-9)


@pytest.mark.slow
def test_silicon_cube_of_64_atoms():
    """CP2K 2023.1, to the 5 decimals that its 200 Ry grid supports."""
    ground = run_scf(bulk("Si", a=5.43, cubic=True) * 2, xc="lda", basis="gth-dzvp", kmesh=(1, 1, 1))
    assert ground.energy == pytest.approx(-253.22518, abs=64e-6)


def test_diamond_pbe():
    """PySCF 2.15.1, KRKS with ke_cutoff=300; 200 gives −11.2595155."""
    ground = run_scf(bulk("C", a=3.567), xc="pbe", basis="gth-dzvp", kmesh=(2, 2, 2))
    assert ground.energy == pytest.approx(-11.2595148, abs=1e-5)
    assert ground.gap == pytest.approx(0.1698244, abs=1e-5)


def test_magnesium_oxide_pbe():
    """PySCF 2.15.1, multigrid KRKS with ke_cutoff=1300."""
    ground = run_scf(bulk("MgO", "rocksalt", a=4.21), xc="pbe", kmesh=(2, 2, 2), **cases.MOLOPT)
    assert ground.energy == pytest.approx(-79.3983742, abs=1e-5)
    assert ground.gap == pytest.approx(0.1592116, abs=1e-5)


def test_a_shifted_mesh_with_spin_equals_pyscf():
    atoms = Atoms("Si", cell=[[0, 3.6, 3.6], [3.6, 0, 3.6], [3.6, 3.6, 0]], pbc=True, magmoms=[4])
    cell = periodic_gto.M(
        atom="Si", a=atoms.cell[:], basis="gth-szv", pseudo="gth-pade", spin=16, ke_cutoff=50, verbose=0
    )
    # The mesh lies on one of the four lines from Γ to L, and stands for all.
    points = cell.get_abs_kpts([[0.25, 0, 0], [0, 0.25, 0], [0, 0, 0.25], [0.25, 0.25, 0.25]])
    expected = periodic_dft.KUKS(cell, points, xc="lda,vwn5").kernel()
    ground = run_scf(atoms, xc="lda", basis="gth-szv", kpts=(2, 1, 1), spin=4)
    assert ground.energy == pytest.approx(expected, abs=2e-6)
    assert ground.magnetic_moment == pytest.approx(4)


def test_water_equals_dalton():
    """From github.com/pierre-24/qcip_tools."""
    assert run_scf(cases.water(), xc="hf", basis="sto-3g").energy == pytest.approx(-74.96253008, abs=1e-8)


@pytest.mark.parametrize(
    ("atoms", "xc", "basis", "core", "charge"),
    [
        (cases.water(), "pbe", "gth-dzvp", {"pseudo": "gth-pbe"}, 0),
        (molecule("LiH"), "lda,vwn5", "gth-dzvp", {"pseudo": "gth-pade"}, 0),
        (cases.water(), "b3lyp", "6-31g*", {}, 1),
        (cases.water(), "camb3lyp", "6-31g", {}, 0),
        (cases.water(), "hse06", "6-31g", {}, 0),
        (Atoms("HI", [(0, 0, 0), (0, 0, 1.61)]), "pbe0", "def2-svp", {"ecp": {"I": "def2-svp"}}, 0),
        (molecule("O2"), "hf", "cc-pvdz", {}, 0),
        (Atoms("H"), "pbe", "cc-pvdz", {}, 0),
    ],
)
def test_molecules_equal_pyscf(atoms, xc, basis, core, charge):
    ground = run_scf(atoms, xc=xc, basis=basis, charge=charge)
    spin = round(ground.magnetic_moment)
    mol = gto.M(
        atom=list(zip(atoms.symbols, atoms.positions, strict=True)),
        basis=basis,
        charge=charge,
        spin=spin,
        verbose=0,
        **core,
    )
    peer = dft.KS(mol, xc=xc) if xc != "hf" else mol.HF()
    if xc != "hf":
        peer.grids.level = 5
    assert ground.energy == pytest.approx(peer.kernel(), abs=1e-7)


def test_direct_integrals_equal_stored_ones():
    options = {"xc": "hse06", "basis": "cc-pvtz", "precision": 1e-3}
    stored = run_scf(cases.water(), **options)
    direct = run_scf(cases.water(), memory=0.47, **options)
    assert direct.energy == pytest.approx(stored.energy, abs=1e-9)
    terms = [next(t for t in g._solution.hamiltonian.terms if t.name == "electron repulsion") for g in (stored, direct)]
    assert [(bool(term._stored), bool(term._screening)) for term in terms] == [(True, False), (False, True)]
