"""The ground state with spin-orbit coupling."""

import json
import logging
import runpy
from dataclasses import replace

import cases
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.dft.kpoints import BandPath
from ase.units import Hartree
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles.pyscf_spinors import generalised_scf
from scipy.spatial.transform import Rotation

from pbcscf import PBCSCF, InputError, run_excitations, run_response, run_scf, write_cube
from pbcscf.bands import spinors
from pbcscf.cli import main
from pbcscf.formats.species.choice import resolve_species

pytestmark = pytest.mark.filterwarnings("ignore:Function int1e")
SMALL = {"xc": "lda", "basis": "SZV-MOLOPT-SR-GTH", "spin_orbit": True}
QUICK = SMALL | {"precision": 1e-4}
force_errors = runpy.run_path(str(cases.ROOT / "tests" / "properties" / "test_forces.py"))


def codes(result):
    return {warning.code for warning in result.warnings}


def iron_platinum():
    return Atoms("FePt", scaled_positions=[(0, 0, 0), (0.5,) * 3], cell=[2.73, 2.73, 3.71], pbc=True, magmoms=[3, 0.4])


@settings(max_examples=20)
@given(st.integers(1, 4), st.integers(0, 3), st.integers(0, 99))
def test_the_algebra_of_spinors_is_that_of_kronecker_products(size, count, seed):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, 5, 2 * size, 2 * size))
    (scalar, *vector), columns = real[:4, :size, :size], (real + 1j * imaginary)[4, :, :count]
    whole = np.kron(scalar, np.eye(2)) + sum(map(np.kron, vector, spinors.PAULI))
    assert spinors.with_spin(scalar, np.array(vector)) == pytest.approx(whole)
    assert spinors.acted(scalar, columns) == pytest.approx(np.kron(scalar, np.eye(2)) @ columns)
    assert spinors.traced(whole, size) == pytest.approx(2 * scalar)
    assert spinors.spin_currents(whole) == pytest.approx(-2j * np.array(vector))


@pytest.mark.parametrize(("basis", "pseudo", "tolerance"), [(SMALL["basis"], "gth-pade", 1e-8), ("crenbl", None, 1e-7)])
def test_a_molecule_equals_the_generalised_scf_of_pyscf(basis, pseudo, tolerance):
    ground = run_scf(cases.bent_telluride(), xc="lda", basis=basis, spin_orbit=True, precision=1e-4)
    peer = generalised_scf(cases.bent_telluride(), "lda,vwn5", basis, pseudo).run()
    assert ground.energy_terms["spin-orbit"] < -1e-3
    assert ground.energy == pytest.approx(peer.e_tot, abs=tolerance)
    assert ground.eigenvalues[0, 0, :12] == pytest.approx(peer.mo_energy[:12], abs=1e-6)


def test_exact_exchange_lacks_that_of_the_spin_currents(caplog):
    """The manual gives this share of the coupling's energy."""
    caplog.set_level(logging.INFO)
    options, atoms = SMALL | {"xc": "hf", "pseudo": "gth-pade"}, cases.bent_telluride()
    coupled, scalar = (run_scf(atoms, **options | {"spin_orbit": is_coupled}).energy for is_coupled in (True, False))
    exact = generalised_scf(atoms, "hf", SMALL["basis"], "gth-pade").run().e_tot
    assert 0.5 < (coupled - scalar) / (exact - scalar) < 1
    assert "exact exchange from the density traced over the spin" in caplog.text


def test_the_bands_of_lead_telluride_equal_abinit():
    """ABINIT 9.6 with the same potentials, 15 Ha and the same mesh. The coupling inverts the gap at L."""
    options = {"xc": "lda", "pseudo": "gth-pade", "kmesh": (4, 4, 4), "precision": 1e-4, "spin_orbit": True}
    ground = run_scf(bulk("PbTe", "rocksalt", a=6.46), **options)
    at_gamma = ground.eigenvalues[0, 0] * Hartree
    assert [at_gamma[6] - at_gamma[4], at_gamma[12] - at_gamma[10]] == pytest.approx([1.169, 2.194], rel=0.03)
    assert ground.gap * Hartree == pytest.approx(0.158, abs=0.03)
    assert ground.occupations[0].sum(axis=1) == pytest.approx(10) and ground.occupations.max() == 1
    assert ground.projected_populations.sum() == pytest.approx(10) and not codes(ground)


@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        (cases.bent_telluride(), {"xc": "pbe"}),
        (cases.bent_telluride(), {"basis": "crenbl"}),
        (cases.aluminium_antimonide(), {"kmesh": (2, 2, 2)}),
        (bulk("Pb").repeat((2, 1, 1)), {"kmesh": (2, 3, 3), "smearing": ("gaussian", 0.3)}),
        pytest.param(cases.aluminium_antimonide(), {"kmesh": (2, 2, 2), "xc": "pbe0"}, marks=pytest.mark.slow),
        pytest.param(
            cases.aluminium_antimonide(),
            {"kmesh": (2, 2, 2), "basis": "pbcscf-1", "overlap_threshold": 1e-3, "hubbard": {"Sb": ("p", 2)}},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["molecule", "ECP", "crystal", "metal", "hybrid", "U and dropped functions"],
)
def test_forces_and_stress_equal_differences(atoms, options):
    limits = [4e-4, 9e-5] if options.get("xc") == "pbe0" else [1e-4, 2e-5]
    assert np.all(force_errors["errors"](force_errors["rattled"](atoms), **SMALL | options) < limits)


def test_symmetry_a_turn_and_the_choice_of_cell_change_nothing():
    atoms, rotation = cases.aluminium_antimonide(), Rotation.from_rotvec([0.3, -0.7, 0.5]).as_matrix()
    atoms.positions[1] += 0.05

    def results(atoms, kmesh=(2, 2, 2), **options):
        atoms.calc = PBCSCF(kmesh=kmesh, **SMALL, **options)
        return atoms.get_potential_energy() / len(atoms), atoms.get_forces()[1], np.trace(atoms.get_stress(voigt=False))

    energy, force, pressure = results(atoms.copy())
    for other, turn in (
        (results(atoms.copy(), no_symmetry=True), np.eye(3)),
        (results(cases.turned(atoms, rotation)), rotation),
        (results(atoms.repeat((2, 1, 1)), (1, 2, 2), reduce_cell=True), np.eye(3)),
    ):
        assert other[0] == pytest.approx(energy, abs=2e-5) and other[2] == pytest.approx(pressure, abs=2e-5)
        assert other[1] == pytest.approx(turn @ force, abs=1e-4)


@pytest.mark.parametrize("options", [{"solver": "arh"}, {"solver": "oda"}, {"purification": True}, {"guess": "huckel"}])
def test_other_solvers_and_guesses_find_the_same_spinors(options):
    usual, other = (run_scf(cases.aluminium_antimonide(), kmesh=(2, 2, 2), **QUICK, **each) for each in ({}, options))
    assert other.energy == pytest.approx(usual.energy, abs=1e-8)


def test_a_checkpoint_serves_with_and_without_the_coupling(tmp_path):
    atoms, options = cases.aluminium_antimonide(), QUICK | {"kmesh": (2, 2, 2), "checkpoint": tmp_path / "state.h5"}
    fresh = run_scf(atoms, **options)
    assert run_scf(atoms, **options, restart=options["checkpoint"]).cycles == 2
    run_scf(atoms, **options | {"spin_orbit": False}, restart=options["checkpoint"])
    assert run_scf(atoms, **options, restart=options["checkpoint"]).energy == pytest.approx(fresh.energy, abs=1e-9)


def test_a_polar_slab_has_rashba_bands_and_a_symmetric_one_has_no_spin():
    slab = cases.polar_slab()
    slab.symbols[1] = "Sb"
    slab.calc = PBCSCF(kmesh=(3, 3, 1), smearing=("gaussian", 0.2), **QUICK)
    slab.get_potential_energy()
    path = BandPath(slab.cell, [(0.02, 0, 0), (-0.02, 0, 0)])
    texture, along = slab.calc.get_spin_texture(path), slab.cell.reciprocal()[0]
    assert texture.shape == (*slab.calc.band_structure(path).energies.shape[1:], 3)
    assert texture[0] == pytest.approx(-texture[1], abs=1e-6)
    assert np.linalg.norm(texture[0, 0, :2]) > 0.9 and texture[0] @ along == pytest.approx(0, abs=1e-5)
    (lead := bulk("Pb")).calc = PBCSCF(kmesh=(3, 3, 3), **QUICK)
    lead.get_potential_energy()
    assert lead.calc.get_spin_texture("GXW", 5) == pytest.approx(0, abs=1e-6)


def test_a_magnet_has_coupled_bands_and_an_anisotropy_that_needs_no_symmetry():
    options = QUICK | {"kmesh": (3, 3, 2), "smearing": ("fermi-dirac", 0.3)}
    (atoms := iron_platinum()).calc = PBCSCF(magnetic_axis=(1, 0, 0), **options)
    scalar = run_scf(atoms, **options | {"spin_orbit": False})
    assert atoms.get_potential_energy() == pytest.approx(scalar.energy * Hartree, abs=1e-6)
    assert "spin-orbit-after-scf" in codes(atoms.calc.ground)
    assert atoms.calc.band_structure("GX", 3).energies.shape == (1, 3, 2 * scalar.eigenvalues.shape[2])
    assert np.abs(atoms.calc.get_spin_texture("GX", 3)).mean(axis=(0, 1)) == pytest.approx([0.75, 0, 0], abs=0.2)
    directions = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1)]
    along_x, along_y, along_z, between = energies = atoms.calc.get_anisotropy_energies(directions)
    assert along_x == along_y and between == pytest.approx((along_x + along_z) / 2, abs=0.15 * energies.max())
    plain = run_scf(atoms, no_symmetry=True, **options).anisotropy(directions)[0]
    assert energies.max() > 1e-4 and plain * Hartree == pytest.approx(energies, abs=2e-6)


def test_spinors_are_told_of_a_magnetic_state():
    assert "missing-spin" in codes(run_scf(Atoms("Fe", cell=bulk("Fe").cell, pbc=True), kmesh=(4, 4, 4), **QUICK))
    assert not codes(run_scf(bulk("Pt"), kmesh=(4, 4, 4), **QUICK))


def test_a_run_without_the_coupling_warns_where_the_gap_needs_it():
    def gap_and_warning(atoms):
        coupled, scalar = (run_scf(atoms, kmesh=(4, 4, 4), **QUICK | {"spin_orbit": flag}) for flag in (True, False))
        told = [float(w.message.split()[-8]) for w in scalar.warnings if w.code == "spin-orbit-needed"]
        return (coupled.gap - scalar.gap) * Hartree, told

    change, told = gap_and_warning(bulk("PbS", "rocksalt", a=6.2))
    assert told == [pytest.approx(change, rel=0.15)]
    change, told = gap_and_warning(bulk("AlAs", "zincblende", a=5.66))
    assert change < -0.05 and not told


def test_what_has_no_coupling_is_said(caplog):
    caplog.set_level(logging.INFO)
    iodide = Atoms("HI", [(0, 0, 0), (0, 0, 1.61)])
    assert "spin-orbit-missing" in codes(run_scf(iodide, xc="hf", basis="def2-svp", spin_orbit=True))
    assert "none on H, with all electrons; none in the potential of I" in caplog.text


def test_an_ecp_file_gives_its_coupling_in_either_layout(tmp_path):
    shells, ecp = "I S\n 0.3 1.0\nI P\n 0.3 1.0\n", "ECP\nI nelec 46\nI ul\n2 1.0 -1.0\nI P\n2 2.0 9.0{}\nEND\n"
    (tmp_path / "column.nw").write_text(shells + ecp.format(" 0.5"))
    (tmp_path / "block.nw").write_text(shells + ecp.format("") + "SO\nI P\n2 2.0 0.5\nEND\n")
    column, block = (resolve_species(["I"], tmp_path / f, None, xc="pbe")["I"].core for f in ("column.nw", "block.nw"))
    assert column.spin_orbit_terms == block.spin_orbit_terms == (replace(column.terms[1], coefficient=0.5),)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"symmetry_adapted": True}, "double group"),
        ({"stability": True}, "no Hessian"),
        ({"rohf": True}, "Drop rohf"),
        ({"magnetic_axis": (0, 0, 0)}, "not all zero"),
        ({"magnetic_axis": "z"}, "three numbers"),
        ({"magnetic_axis": (0, 0, 1), "spin_orbit": False}, "no effect"),
    ],
)
def test_options_that_cannot_go_with_it_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        run_scf(cases.bent_telluride(), **QUICK | options)


def test_results_that_it_lacks_are_refused(tmp_path):
    ground, ion = (run_scf(cases.bent_telluride(), charge=charge, **QUICK) for charge in (0, 1))
    for ask, message in (
        (ground.to_pyscf, "no to_pyscf"),
        (ground.anisotropy, "needs a converged magnet"),
        (lambda: run_excitations(ground), "singlets and triplets"),
        (lambda: run_response(ion), "only after the SCF"),
        (lambda: run_scf(Atoms("Fe", magmoms=[(0, 0, 4)]), **QUICK), "Non-collinear spin is not supported"),
    ):
        with pytest.raises(InputError, match=message):
            ask()
    write_cube(tmp_path / "homo.cube", ground, "homo", 0.2)
    values = np.array(" ".join((tmp_path / "homo.cube").read_text().splitlines()[9:]).split(), dtype=float)
    steps = np.loadtxt(tmp_path / "homo.cube", skiprows=3, max_rows=3)[:, 1:]
    assert (values**2).sum() * abs(np.linalg.det(steps)) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("atoms", [cases.aluminium_antimonide(), iron_platinum()], ids=["spinors", "magnet"])
def test_the_command_draws_and_stores_the_bands(atoms, tmp_path):
    atoms.write(tmp_path / "in.xyz")
    words = f"bands {tmp_path}/in.xyz --spin-orbit --xc lda --basis {SMALL['basis']} --kmesh 2 2 2 --precision 1e-3"
    assert main(f"{words} --points 12 --plot {tmp_path}/bands.png --json {tmp_path}/out.json".split()) == 0
    stored = json.loads((tmp_path / "out.json").read_text())
    assert np.shape(stored["spin_texture"]) == (*np.shape(stored["band_energies_ev"])[1:], 3)
    assert ("anisotropy_energies_ev" in stored) == ("Fe" in atoms.symbols)
    assert main(["report", str(tmp_path / "out.json"), "--plot", str(tmp_path / "again.png")]) == 0
