"""Populations by projection on the free atoms' orbitals."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import cases
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from pyscf import lo

from pbcscf import PBCSCF, run_scf
from pbcscf.cli import main
from pbcscf.formats.build_system import build_system
from pbcscf.ground.scf import ground_state
from pbcscf.properties.populations import projected_populations
from pbcscf.results.ground_state import as_ground_state
from pbcscf.system.settings import Settings
from pbcscf.system.species import Shell

QUICK = {"xc": "lda", "precision": 1e-3}


def projected(ground):
    return projected_populations(ground._solution)


def populations(atoms, **options):
    return projected(run_scf(atoms, **QUICK | options))


def by_atom_and_l(model, counts_m):
    counts = np.zeros((model.natm, 4))
    for (atom, _, shell, _), count in zip(model.ao_labels(fmt=False), counts_m, strict=True):
        counts[atom, "spdf".index(shell[-1])] += count
    return counts


@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        (molecule("NH2"), {"xc": "hf"}),
        (molecule("NH2"), {"xc": "hf", "rohf": True}),
        (cases.aluminium_phosphide(), {"kmesh": (3, 3, 2)}),
        (cases.chain("P", [0], 6), {"kmesh": (3, 1, 1), "spin": 1, "smearing": ("gaussian", 1), "precision": 1e-4}),
        (bulk("Al"), {"kmesh": (3, 3, 3), "smearing": ("fermi-dirac", 0.5), "precision": 1e-5}),
    ],
)
def test_in_a_minimal_basis_they_are_lowdins_from_pyscfs_matrices(atoms, options):
    """With one function for each l, that function is the free atom's orbital."""
    ground = run_scf(atoms, basis="gth-szv", **QUICK | options)
    field = ground.to_pyscf(refine=False)
    size, found = field.mol.nao, projected(ground)
    roots = [lo.orth.lowdin(overlap) @ overlap for overlap in np.reshape(field.get_ovlp(), (-1, size, size))]
    densities = np.reshape(field.make_rdm1(), (len(found), len(roots), size, size))
    counts_sm = np.einsum("kim,skmn,kni->si", roots, densities, roots).real / len(roots)
    assert found == pytest.approx(np.array([by_atom_and_l(field.mol, c)[:, :2] for c in counts_sm]), abs=1e-5)


@pytest.mark.parametrize("name", ["H2O", "CH4", "LiF"])
def test_they_are_near_those_of_intrinsic_atomic_orbitals(name):
    """Both go by the free atoms, though PySCF's are those of Hartree-Fock."""
    ground = run_scf(molecule(name), xc="hf", basis="aug-cc-pvdz")
    field = ground.to_pyscf()
    overlap, occupied = field.get_ovlp(), field.mo_coeff[:, field.mo_occ > 0]
    intrinsic = lo.vec_lowdin(lo.iao.iao(field.mol, occupied), overlap)
    expected = by_atom_and_l(lo.iao.reference_mol(field.mol), 2 * ((intrinsic.T @ overlap @ occupied) ** 2).sum(axis=1))
    assert projected(ground)[0] == pytest.approx(expected[:, :3], abs=0.1)


def test_silicon_is_the_same_in_a_diffuse_basis_a_compact_one_and_a_dependent_one():
    options = QUICK | {"kmesh": (2, 2, 2)}
    diffuse, compact = (run_scf(cases.silicon(), basis=b, **options) for b in ("gth-dzvp", "DZVP-MOLOPT-SR-GTH"))
    system = build_system(cases.silicon(), Settings.from_keywords(options | cases.MOLOPT))
    added = [
        Shell(l, np.array([a]), np.ones((1, 1))) for l, a in ((0, 0.07), (0, 0.035), (1, 0.05), (2, 0.15), (3, 0.3))
    ]
    shells = tuple(sorted([*system.species["Si"].shells, *added], key=lambda shell: shell.l))
    species = {"Si": replace(system.species["Si"], shells=shells)}
    dependent = as_ground_state(ground_state(replace(system, species=species)))
    assert np.isinf(dependent.eigenvalues).any()
    for ground in (diffuse, dependent):
        assert np.abs(ground.mulliken_populations[:, :3] - compact.mulliken_populations).max() > 0.2
        assert projected(ground)[..., :3] == pytest.approx(projected(compact), abs=0.03)
        assert projected(ground).sum() == pytest.approx(8, abs=1e-9)


def test_a_metal_has_electrons_in_a_shell_that_its_atom_leaves_empty():
    found = populations(bulk("Be", "fcc", a=3.17), basis="gth-dzvp", kmesh=(3, 3, 3), smearing=("methfessel-paxton", 1))
    assert found.sum() == pytest.approx(4, abs=1e-9)
    assert 0.3 < found[0, 0, 1] < 1.7 and found.min() >= 0


def test_symmetry_gives_equivalent_atoms_what_the_whole_mesh_gives():
    """At a single k point the three atoms of this sheet differ."""
    cell = 3.2 * np.array([[1, 0, 0], [-0.5, np.sqrt(0.75), 0], [0, 0, 0]])
    atoms = Atoms("H3", np.array([[0.5, 0, 0], [0, 0.5, 0], [0.5, 0.5, 0]]) @ cell, cell=cell, pbc=[True, True, False])
    options = {"basis": "gth-dzvp", "kmesh": (4, 4, 1), "smearing": ("fermi-dirac", 0.5), "scf_tolerance": 1e-9}
    assert populations(atoms, **options) == pytest.approx(populations(atoms, no_symmetry=True, **options), abs=1e-4)


def test_the_spin_of_a_radical_is_in_nitrogens_p_orbital():
    found = populations(molecule("NH2"), basis="aug-cc-pvdz")
    assert found.sum(axis=(1, 2)) == pytest.approx([5, 4], abs=1e-9)
    assert found[0, 0, 1] - found[1, 0, 1] == pytest.approx(1, abs=0.05)


def test_a_spin_with_no_electrons_and_an_ecp():
    assert populations(Atoms("H"), basis="cc-pvdz") == pytest.approx(np.array([[[1, 0]], [[0, 0]]]), abs=1e-9)
    assert populations(Atoms("Cl"), basis="lanl2dz", charge=-1) == pytest.approx(np.array([[[2, 6]]]), abs=1e-9)


def test_the_log_and_the_result_file_hold_them(tmp_path, capsys):
    atoms = molecule("NH2")
    atoms.set_initial_magnetic_moments([-1, 0, 0])
    atoms.write(tmp_path / "radical.xyz")
    words = ["--xc", "hf", "--basis", "6-31g", "--json", str(tmp_path / "out.json")]
    assert main(["run", str(tmp_path / "radical.xyz"), *words]) == 0
    result = json.loads((tmp_path / "out.json").read_text())
    majority, minority = populations(atoms, xc="hf", basis="6-31g")
    assert result["projected_populations"] == pytest.approx(majority + minority, abs=1e-4)
    assert result["projected_charges"] == pytest.approx([7, 1, 1] - (majority + minority).sum(axis=1), abs=1e-4)
    assert result["projected_moments"] == pytest.approx((minority - majority).sum(axis=1), abs=1e-4)
    assert f"{result['projected_charges'][0]:.6f}" in capsys.readouterr().out.split("projected on")[1]


def test_two_ranks_give_the_serial_result():
    options = QUICK | {"basis": "gth-dzvp", "kmesh": (3, 3, 3)}
    script = f"""
import os, pbcscf
from ase.build import bulk
from pbcscf.properties.populations import projected_populations
ground = pbcscf.run_scf(bulk("AlP", "zincblende", a=5.45), **{options})
found = projected_populations(ground._solution)
os.write(1, str(found.tolist()).encode() + b"\\n")
"""
    command = [Path(sys.executable).with_name("mpirun"), "-n", "2", sys.executable, "-c", script]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stderr
    serial = populations(cases.aluminium_phosphide(), **options)
    assert np.array([json.loads(line) for line in done.stdout.splitlines()]) == pytest.approx(
        np.array([serial] * 2), abs=1e-7
    )


def test_the_projected_density_of_states_holds_the_populations():
    """A wurtzite has atoms that symmetry relates. The DOS takes a finer mesh, so that of the SCF must be converged."""
    atoms = cases.wurtzite()
    atoms.calc = PBCSCF(xc="lda", basis="gth-szv", kmesh=(8, 8, 5), precision=1e-4)
    atoms.get_potential_energy()
    energies = atoms.calc.get_fermi_level() + np.linspace(-16, 0, 801)
    counts_al = atoms.calc.get_projected_dos(energies, width=0.1)[0].sum(axis=-1) * 0.02
    assert counts_al.sum() == pytest.approx(16, abs=1e-3)
    assert counts_al == pytest.approx(atoms.calc.ground.projected_populations, abs=0.002)


def test_the_default_basis_gives_projected_moments_and_charges():
    """Mulliken's make silicon the anion of SiC. The charge is a regression value."""
    (carbide := bulk("SiC", "zincblende", a=4.36)).calc = PBCSCF(kmesh=(3, 3, 3), precision=1e-3)
    assert carbide.get_charges() == pytest.approx([1.05, -1.05], abs=0.2)
    ground = run_scf(Atoms("NO", [(0, 0, 0), (0, 0, 1.15)]), precision=1e-3)
    assert ground.magnetic_moments == pytest.approx(ground.projected_moments, abs=1e-12)
    assert ground.magnetic_moments.sum() == pytest.approx(ground.magnetic_moment) == pytest.approx(1)
