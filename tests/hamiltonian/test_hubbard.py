"""DFT+U against dense matrices, oligomers and Quantum ESPRESSO."""

import cases
import h5py
import numpy as np
import pytest
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import gto
from scipy.spatial.transform import Rotation

from pbcscf import PBCSCF, InputError, run_scf
from pbcscf._units import EV_PER_HARTREE
from pbcscf.hamiltonian.hubbard.projector import projector

U = 5 / EV_PER_HARTREE
AMMONIA = {"xc": "lda", "basis": "6-31g", "precision": 1e-4, "hubbard": {"N": ("p", 5)}}


def peer_with_u(ground, charge, field=(0, 0, 0)):
    """PySCF's SCF with Dudarev's term added as dense matrices. Only the radial function is ours."""
    peer = cases.pyscf_state(ground.atoms, "lda,vwn5", "6-31g", charge, field).to_uks()
    shell, mol, plain = projector(ground._solution.system.species["N"], 1), peer.mol, peer.get_veff
    basis = [[1, *np.column_stack([shell.exponents, shell.coefficients_pc]).tolist()]]
    centre = gto.M(atom=[("N", mol.atom_coord(0))], unit="bohr", basis={"N": basis}, spin=1)
    overlaps = gto.intor_cross("int1e_ovlp", mol, centre)

    def get_veff(mol=mol, dm=None, *_):
        found, n = plain(mol, dm), overlaps.T @ np.asarray(dm) @ overlaps
        total = (found + U * overlaps @ (np.eye(3) / 2 - n) @ overlaps.T).view(type(found))
        total.__dict__.update(found.__dict__, exc=found.exc + U / 2 * np.trace(n - n @ n, axis1=1, axis2=2).sum())
        return total

    peer.get_veff = get_veff
    return peer.run(conv_tol=1e-12, conv_tol_grad=1e-8), overlaps


@pytest.mark.parametrize("charge", [0, 1])
def test_a_molecule_equals_dense_matrices_in_its_energy_and_in_finite_fields(charge):
    ground, field = run_scf(cases.bent_ammonia(), charge=charge, **AMMONIA), 5e-4 * np.array([0.6, -0.5, 0.7])
    (rest, overlaps), (plus, _), (minus, _) = (peer_with_u(ground, charge, sign * field) for sign in (0, 1, -1))
    assert ground.energy_terms["Hubbard U"] > 0.02
    assert ground.energy == pytest.approx(rest.e_tot, abs=1e-7)
    assert ground.hubbard_occupations[0][-1] == pytest.approx(overlaps.T @ rest.make_rdm1()[1] @ overlaps, abs=1e-5)
    slope = (plus.dip_moment(unit="au", verbose=0) - minus.dip_moment(unit="au", verbose=0)) / 2
    assert cases.relative_error(cases.respond(ground).alpha @ field, slope) < 1e-4


def test_excitations_equal_those_of_pyscf_with_the_kernel_of_u_added():
    """The kernel is like exchange, with (ij|ab) and (ib|aj). Only the second sees an anti-Hermitian density."""
    ground = run_scf(cases.bent_ammonia(), **AMMONIA)
    peer, overlaps = peer_with_u(ground, 0)
    closed = cases.pyscf_state(ground.atoms, "lda,vwn5", "6-31g")
    closed.mo_coeff, closed.mo_energy = peer.mo_coeff[0], peer.mo_energy[0]
    a, b, _ = cases.pyscf_matrices(closed)
    q, filled, empty = closed.mo_coeff.T @ overlaps @ overlaps.T @ closed.mo_coeff, slice(5), slice(5, None)
    a -= U * np.einsum("ij,ab->iajb", q[filled, filled], q[empty, empty]).reshape(a.shape)
    b -= U * np.einsum("ib,ja->iajb", q[filled, empty], q[filled, empty]).reshape(a.shape)
    roots = np.sqrt(np.sort(np.linalg.eigvals((a - b) @ (a + b)).real))[:3]
    assert cases.excite(ground, 3).energies == pytest.approx(roots, abs=1e-5)


@pytest.mark.slow
def test_a_chain_equals_the_limit_of_its_oligomers():
    atoms = cases.chain("H4", [(0, 0, 0), (1.3, 0.5, 0), (4.6, 0.2, 0), (6.2, -0.5, 0)], 10.2)
    options, units = {"xc": "lda", "basis": "gth-dzvp", "hubbard": {"H": ("s", 4)}}, [3, 4, 5, 6]
    infinite = cases.respond(run_scf(atoms, kmesh=(12, 1, 1), **options), "gamma", omega=3.0)
    finite = [cases.respond(run_scf(cases.oligomer(atoms, n), **options), "gamma", omega=3.0) for n in units]
    energy = cases.limit_of_increments([each.ground.energy for each in finite], units)
    assert infinite.ground.energy == pytest.approx(energy, abs=4e-6)
    for name, bound in (("alpha", 3e-4), ("alpha_dynamic", 3e-4), ("beta", 5e-3), ("gamma", 5e-3)):
        limit = cases.limit_of_increments([getattr(each, name) for each in finite], units)
        assert cases.relative_error(getattr(infinite, name), limit) < bound, name


CRYSTAL = {"xc": "lda", "basis": "gth-szv", "precision": 1e-4, "hubbard": {"S": ("p", 4)}}


@settings(max_examples=2)
@given(st.tuples(*[st.floats(0.2, 1.5)] * 3))
def test_neither_a_turn_nor_symmetry_nor_a_supercell_changes_the_energy(angles):
    atoms = bulk("BeS", "zincblende", a=4.86)
    ground = run_scf(atoms, kmesh=(2, 2, 2), **CRYSTAL)
    double = cases.turned(atoms, Rotation.from_rotvec(angles).as_matrix()).repeat((2, 1, 1))
    other = run_scf(double, kmesh=(1, 2, 2), no_symmetry=True, **CRYSTAL)
    assert other.energy_terms["Hubbard U"] == pytest.approx(2 * ground.energy_terms["Hubbard U"], abs=2e-6)
    assert other.gap == pytest.approx(ground.gap, abs=1e-5)


def test_the_projector_does_not_change_with_the_completion():
    plain, completed = (run_scf(cases.bent_ammonia(), basis_completion=n, **AMMONIA) for n in ("none", "light"))
    first, second = (projector(ground._solution.system.species["N"], 1) for ground in (plain, completed))
    assert np.array_equal(first.exponents, second.exponents)
    assert first.coefficients_pc == pytest.approx(second.coefficients_pc, abs=1e-10)


def test_a_shell_that_is_not_compact_is_refused():
    with pytest.raises(InputError, match="too diffuse"):
        run_scf(bulk("Na"), hubbard={"Na": ("s", 3)})


# From tests/oracles/espresso_oxides.py with version 6.7. Its projectors keep their tails, and its potentials differ.
@pytest.mark.slow
@pytest.mark.parametrize(("metal", "u", "gap", "moment"), [("Ni", 6.2, 2.992, 1.538), ("Mn", 3.9, 1.636, 4.471)])
def test_antiferromagnetic_oxides_stand_beside_plane_waves(metal, u, gap, moment):
    ground = run_scf(cases.oxide(metal), hubbard={metal: ("d", u)}, kmesh=(4, 4, 4))
    up, down = np.trace(ground.hubbard_occupations[0], axis1=1, axis2=2)
    assert ground.gap * EV_PER_HARTREE == pytest.approx(gap, abs=0.2)
    assert up - down == pytest.approx(moment, abs=0.1)


@pytest.mark.slow
def test_orbitals_order_by_themselves_where_symmetry_would_keep_a_metal():
    """In cubic FeO one electron shares three t2g orbitals, and no state of that symmetry has a gap."""
    atoms = bulk("FeO", "rocksalt", a=4.33)
    atoms.set_initial_magnetic_moments([4, 0])
    atoms.calc = PBCSCF(hubbard={"Fe": ("d", 6)}, kmesh=(2, 2, 2), precision=1e-4)
    energy, forces = atoms.get_potential_energy(), atoms.get_forces()
    assert atoms.calc.ground.gap > 0.01 and np.abs(forces).max() < 1e-2
    assert np.linalg.eigvalsh(atoms.calc.ground.hubbard_occupations[0][1])[[0, 1, 4]].round() == pytest.approx(
        [0, 0, 1]
    )
    atoms.set_cell(atoms.cell * 1.0001, scale_atoms=True)
    assert atoms.get_potential_energy() == pytest.approx(energy, abs=0.01) and atoms.calc.ground.cycles < 15


def test_a_checkpoint_holds_the_symmetric_state_if_the_ordered_one_is_dropped(tmp_path, caplog):
    options = {"xc": "lda", "basis": "gth-szv", "kmesh": (3, 3, 3), "precision": 1e-3, "smearing": ("gaussian", 0.5)}
    with caplog.at_level("INFO", "pbcscf"):
        ground = run_scf(
            bulk("Si", "fcc", a=3.9), hubbard={"Si": ("p", 0.5)}, checkpoint=tmp_path / "state.h5", **options
        )
    assert "symmetric one stands" in caplog.text
    with h5py.File(tmp_path / "state.h5") as file:
        assert np.array_equal(file["fock"][()], ground._solution.fock_sx)


def test_a_shell_in_the_core_is_warned_of(caplog):
    options = {"xc": "lda", "precision": 1e-3, "smearing": ("gaussian", 0.5), "kmesh": (1, 1, 1)}
    run_scf(bulk("Ge"), hubbard={"Ge": ("d", 2)}, **options, **cases.MOLOPT)
    assert "d electrons of Ge lie in its core" in caplog.text
