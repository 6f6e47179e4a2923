"""Input as users give it: nothing of it is dropped, a likely mistake gets a hint, and finished work is not lost."""

import errno
import json
import os
import signal
import subprocess
import sys

import ase.io
import cases
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, graphene, molecule
from ase.constraints import FixAtoms
from ase.io.cube import read_cube
from ase.units import Bohr

import pbcscf
from pbcscf.cli import commands, main
from pbcscf.formats.build_system import build_system
from pbcscf.formats.hints import warn_of_likely_mistakes
from pbcscf.properties.band_structure import band_path
from pbcscf.system.constraints import fixed_axes
from pbcscf.system.settings import Settings

HF = {"xc": "hf", "basis": "sto-3g"}
WATER = ["run", str(cases.STRUCTURES / "water.xyz"), "--xc", "hf", "--basis", "sto-3g"]


def prepared(atoms, **options):
    return build_system(atoms, Settings.from_keywords(options))


def test_masses_by_option_or_set_later_scale_the_stretch_of_hydrogen(tmp_path):
    atoms = Atoms("H2", [(0, 0, 0), (0, 0, 0.712)], calculator=pbcscf.PBCSCF(**HF))
    atoms.get_potential_energy()
    light = pbcscf.run_vibrations(atoms.calc.ground).frequencies_per_cm.max()
    atoms.set_masses([2.016, 2.016])
    assert pbcscf.run_vibrations(atoms.calc.ground).frequencies_per_cm.max() == pytest.approx(light / 2**0.5)
    (path := tmp_path / "a.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.712\n")
    assert (
        main(["vibrations", str(path), *WATER[2:], "--masses", "H=2.016", "1=4.032", "--json", str(tmp_path / "a")])
        == 0
    )
    found = json.loads((tmp_path / "a").read_text())
    assert found["masses_amu"] == [2.016, 4.032] and "partial" not in found
    assert max(found["frequencies_per_cm"]) == pytest.approx(light * (3 / 8) ** 0.5)


@pytest.mark.parametrize("masses", [{"Xx": 1}, {"H": -1}, {7: 2.0}, {"C": 13.0}, [2.0]], ids=str)
def test_bad_masses_are_refused(masses):
    with pytest.raises(pbcscf.InputError, match="mass"):
        prepared(cases.water(), masses=masses)


def test_the_primitive_cell_is_that_which_masses_and_constraints_leave():
    atoms = bulk("LiH", "rocksalt", a=4.07, cubic=True)
    assert len(prepared(atoms, primitive=True, masses={1: 2.014}).atoms) == 8
    atoms.constraints = FixAtoms(mask=atoms.numbers == 3)
    primitive = prepared(atoms, primitive=True, masses={"H": 2.014}).atoms
    assert primitive.get_masses().tolist() == [6.94, 2.014] and fixed_axes(primitive)[0].sum(axis=1).tolist() == [3, 0]
    atoms.constraints = FixAtoms([0])
    assert len(prepared(atoms, primitive=True).atoms) == 8


@pytest.mark.parametrize(("build", "pbc"), [(cases.water, "none"), (lambda: fcc111("Al", (1, 1, 3)), "xy")])
def test_what_a_face_of_the_box_cuts_is_joined(build, pbc):
    whole = build()
    whole.center(vacuum=6, axis=[2] if pbc == "xy" else [0, 1, 2])
    cut = whole.copy()
    cut.pbc, cut.positions = True, cut.positions - cut.cell.sum(axis=0) / 2 + 0.01
    cut.wrap()
    joined = prepared(cut, pbc=pbc).atoms
    assert joined.get_all_distances(mic=True) == pytest.approx(whole.get_all_distances(mic=True))
    assert prepared(whole, pbc=pbc).atoms.positions == pytest.approx(whole.positions)


def scaled(atoms, factor):
    atoms.positions *= factor
    return atoms


def x_ray_ammonia():
    return scaled(molecule("NH3"), 0.86 / 1.017)


def wrapped_water():
    atoms = cases.water()
    atoms.cell = [8, 8, 8]
    atoms.wrap(pbc=True)
    return atoms


@pytest.mark.parametrize(
    ("atoms", "words"),
    [
        (scaled(cases.water(), 1 / Bohr), "in bohr"),
        (scaled(cases.aluminium_phosphide(), 1 / 5.45), "not fractions"),
        (fcc111("Al", (1, 1, 3), vacuum=5, periodic=True), "--pbc xy;"),
        (x_ray_ammonia(), "--normalise-hydrogens"),
        (wrapped_water(), "cut by the face"),
    ],
)
def test_a_likely_mistake_gets_a_hint(atoms, words, caplog):
    warn_of_likely_mistakes(prepared(atoms))
    assert words in caplog.text


def test_no_sample_structure_gets_a_hint(caplog):
    paths = [path for path in cases.STRUCTURES.rglob("*") if path.suffix in (".xyz", ".vasp", ".cif")]
    hinted = []
    for path in paths:
        system = prepared(pbcscf.read_structure(path), no_symmetry=True)
        caplog.clear()
        warn_of_likely_mistakes(system)
        hinted += [(path.name, caplog.text)] * bool(caplog.text)
    assert len(paths) > 50 and not hinted


def test_hydrogens_are_moved_along_their_bonds_to_the_neutron_length():
    atoms = prepared(given := x_ray_ammonia(), normalise_hydrogens=True).atoms
    assert atoms.get_distances(0, [1, 2, 3]) == pytest.approx([1.009] * 3)
    assert atoms.get_angle(1, 0, 2) == pytest.approx(given.get_angle(1, 0, 2))


def test_the_band_labels_are_those_of_the_group_that_was_found():
    atoms = graphene(a=2.46)
    atoms.set_cell(atoms.cell.array.round(3), scale_atoms=True)
    assert band_path(prepared(atoms), None, 10).path == "GMKG"


def test_the_nuclei_of_a_cube_have_the_charges_of_its_density(tmp_path):
    atoms = Atoms("IHHe", [(0, 0, 0), (0, 0, 1.6), (0, 0, 4)])
    pbcscf.write_cube(
        path := tmp_path / "a.cube", pbcscf.run_scf(atoms, xc="hf", basis="def2-svp", ghosts=[2]), spacing=0.4
    )
    assert [float(line.split()[1]) for line in path.read_text().split("\n")[6:8]] == [25, 1]
    with path.open() as file:
        cube = read_cube(file)
    assert str(cube["atoms"].symbols) == "IH"
    assert cube["data"].mean() * cube["atoms"].get_volume() / Bohr**3 == pytest.approx(26, abs=1e-2)


def test_an_option_that_was_changed_in_place_counts_when_it_is_set_again():
    basis, atoms = {"H": "sto-3g"}, molecule("H2")
    atoms.calc = pbcscf.PBCSCF(xc="hf", basis=basis)
    small = atoms.get_potential_energy()
    basis["H"] = "6-31g"
    atoms.calc.set(basis=basis)
    assert atoms.get_potential_energy() < small - 0.1


def test_the_errors_of_the_calculator_have_the_names_of_ase():
    with pytest.raises(pbcscf.InputError) as caught:
        pbcscf.PBCSCF(normalise_hydrogens=True)
    assert caught.typename == "InputError"


@pytest.fixture
def full_disk(monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fail)


@pytest.mark.usefixtures("full_disk")
def test_on_a_full_disk_the_report_comes_first_and_a_checkpoint_is_only_missed(tmp_path, capsys):
    assert main([*WATER, "--forces", "--json", str(tmp_path / "a.json")]) == 2
    printed = capsys.readouterr()
    assert "Forces" in printed.out and printed.err.count("\n") == 1 and "No space left" in printed.err
    assert main([*WATER, "--checkpoint", str(tmp_path / "a.h5")]) == 0
    assert capsys.readouterr().out.count("goes on without a checkpoint") == 1
    assert not list(tmp_path.iterdir())


def test_a_long_name_works_and_a_restart_is_not_overwritten(tmp_path, capsys):
    assert main([*WATER, "--json", str(tmp_path / ("a" * 250)), "--checkpoint", name := str(tmp_path / "a.h5")]) == 0
    assert main([*WATER, "--restart", name, "--json", name]) == 2
    assert "would overwrite the checkpoint" in capsys.readouterr().err


def test_a_run_that_is_terminated_leaves_a_file_that_says_it_is_partial(tmp_path, monkeypatch):
    monkeypatch.setattr(commands, "respond_with_nuclei", lambda *_, **__: signal.raise_signal(signal.SIGTERM))
    assert main([*WATER, "--response", "alpha", "--json", str(tmp_path / "a.json")]) == 130
    assert json.loads((tmp_path / "a.json").read_text())["partial"] is True


def test_born_charges_of_a_charged_crystal_are_refused_before_the_scf(capsys):
    assert main(["run", str(cases.STRUCTURES / "AlP.vasp"), "--charge", "2", "--born"]) == 2
    assert "SCF" not in capsys.readouterr().out


def test_the_help_prints_in_any_encoding_and_to_a_closed_output():
    command = [sys.executable, "-m", "pbcscf", "run", "--help"]
    done = subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": "latin-1"}, capture_output=True)
    assert done.returncode == 0 and b"--masses" in done.stdout
    done = subprocess.run(command, stderr=subprocess.PIPE, preexec_fn=lambda: os.close(1))
    assert (done.returncode, done.stderr) == (0, b"")


def test_relax_warns_of_what_its_output_cannot_hold(tmp_path, capsys):
    atoms = Atoms("H2", [(0, 0, 0), (0, 0, 2)], cell=[4, 4, 4], pbc=True, magmoms=[1, -1])
    ase.io.write(tmp_path / "a.xyz", atoms)
    options = "--xc lda --basis gth-szv --precision 1e-3 --kmesh 1 1 1 --fmax 10 --output".split()  # noqa: SIM905
    assert main(["relax", str(tmp_path / "a.xyz"), *options, str(tmp_path / "a.cif")]) == 0
    assert "cannot hold the magnetic moments" in capsys.readouterr().out
    assert np.allclose(pbcscf.read_structure(tmp_path / "a.cif").positions, atoms.positions)


def test_a_target_gap_below_the_computed_one_gets_a_warning(caplog):
    pbcscf.run_response(pbcscf.run_scf(cases.water(), **HF), target_gap=15, no_basis_error=True)
    assert "scissor is negative" in caplog.text


QUICK = ["--xc", "lda", "--basis", "gth-szv", "--precision", "1e-3"]


def result_of(tmp_path, command, name, text, *options):
    (tmp_path / name).write_text(text)
    assert main([command, str(tmp_path / name), *options, "--json", str(tmp_path / "result.json")]) == 0
    return json.loads((tmp_path / "result.json").read_text())


def test_heavy_water_vibrates_as_heavy_water(tmp_path):
    text = "3\n\nO 0 0 0\nD 0.7575 0 0.5865\nD -0.7575 0 0.5865\n"
    found = result_of(tmp_path, "vibrations", "a.xyz", text, "--xc", "hf", "--basis", "6-31g", "--no-basis-error")
    assert found["frequencies_per_cm"][-3:] == pytest.approx([1341.3, 2807.8, 2931.3], abs=0.2)


def test_a_bilayer_that_its_file_wraps_has_the_energy_of_the_whole_one(tmp_path):
    places = [(1 / 3, 2 / 3, -0.0825), (2 / 3, 1 / 3, -0.0825), (1 / 3, 2 / 3, 0.0825), (2 / 3, 1 / 3, 0.0825)]
    Atoms("BNNB", scaled_positions=places, cell=[2.504, 2.504, 20, 90, 90, 120], pbc=True).write(tmp_path / "b.cif")
    options = ["--pbc", "xy", "--kmesh", "6", "6", "1", *QUICK]
    found = result_of(tmp_path, "run", "a.cif", (tmp_path / "b.cif").read_text(), *options)
    assert found["energy_hartree"] == pytest.approx(-25.5886, abs=2e-4)


@pytest.mark.slow
def test_the_antiferromagnet_of_an_espresso_input_has_its_gap(tmp_path):
    text = """&system
ibrav = 0, nat = 4, ntyp = 3, nspin = 2, starting_magnetization(1) = 0.4, starting_magnetization(2) = -0.4
/
ATOMIC_SPECIES\nMn1 54.938 Mn.upf\nMn2 54.938 Mn.upf\nO 15.999 O.upf
CELL_PARAMETERS angstrom\n4.4450 2.2225 2.2225\n2.2225 4.4450 2.2225\n2.2225 2.2225 4.4450
ATOMIC_POSITIONS crystal\nMn1 0 0 0\nMn2 0.5 0.5 0.5\nO 0.25 0.25 0.25\nO 0.75 0.75 0.75
"""
    options = [
        "--hubbard",
        "Mn=d:3.9",
        "--kmesh",
        "2",
        "2",
        "2",
        "--precision",
        "1e-4",
        "--basis",
        "DZVP-MOLOPT-SR-GTH",
    ]
    found = result_of(tmp_path, "run", "a.pwi", text, *options)
    assert found["gap_ev"] == pytest.approx(1.59, abs=0.01) and abs(found["magnetic_moment"]) < 1e-6
