"""The group that a run uses: with a shifted mesh, in an antiferromagnet, near a higher symmetry, and in a tube."""

import json
import logging

import cases
import numpy as np
import pytest
import spglib
from ase import Atoms
from ase.build import bulk, nanotube
from ase.dft.kpoints import monkhorst_pack
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from hypothesis import given, settings, strategies

import pbcscf
from pbcscf.cli import main
from pbcscf.formats.build_system import build_system
from pbcscf.ground.announce import announce_system
from pbcscf.results.viewer_files import write_born
from pbcscf.system.settings import Settings
from pbcscf.system.symmetry.standard_frame import standard_frame

QUICK = {"xc": "lda", "basis": "gth-szv", "precision": 1e-4}


def prepared(atoms, **options):
    return build_system(atoms, Settings.from_keywords(options))


def space_group(atoms):
    return spglib.get_spacegroup((atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers), 1e-5).split()[0]


def all_images(atoms, size):
    """Of ASE's Monkhorst–Pack mesh, by spglib's rotations."""
    rotations = spglib.get_symmetry((atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers))["rotations"]
    return (monkhorst_pack(size) @ rotations).reshape(-1, 3)


@settings(max_examples=20)
@given(
    size=strategies.tuples(*[strategies.integers(1, 4)] * 3), steps=strategies.tuples(*[strategies.integers(0, 5)] * 3)
)
@pytest.mark.parametrize("build", [cases.aluminium_phosphide, cases.wurtzite])
def test_a_shifted_mesh_sums_as_all_its_images_do_also_in_a_derived_system(build, size, steps):
    size = (2 * size[0], *size[1:])
    system, images = prepared(atoms := build(), kpts=size, **QUICK), all_images(atoms, size)
    assert len(system.symmetry) == len(system.full_symmetry)
    vector = np.array(steps) @ atoms.cell.array / 0.529177210903
    for each in (system, system.without_symmetry(), system.displaced(1, np.array([0, 0, 0.02]))):
        star = np.cos(each.kpoints.vectors @ (each.symmetry.point_group @ vector).T).mean(axis=1)
        assert each.kpoints.weights @ star == pytest.approx(np.cos(2 * np.pi * images @ steps).mean(), abs=1e-6)


def test_a_shifted_mesh_gives_the_energy_of_the_list_of_its_images():
    atoms = cases.aluminium_phosphide()
    points = np.unique((all_images(atoms, (2, 2, 2)) % 1).round(9), axis=0)
    listed = pbcscf.run_scf(atoms, kpts=points, no_symmetry=True, **QUICK)
    ground = pbcscf.run_scf(atoms, kpts=(2, 2, 2), **QUICK)
    assert len(ground.kpoints) == 2 and ground.energy == pytest.approx(listed.energy, abs=1e-6)
    epsilon = cases.respond(ground).epsilon
    assert epsilon == pytest.approx(epsilon[0, 0] * np.eye(3), abs=1e-9)


@pytest.mark.parametrize(
    ("atoms", "kpts", "group"),
    [
        pytest.param(bulk("Si"), (6, 6, 6), "Fd-3m", id="Si"),
        pytest.param(bulk("Mg"), (8, 8, 6), "P6_3/mmc", id="Mg", marks=pytest.mark.slow),
    ],
)
def test_a_relaxation_on_a_shifted_mesh_keeps_the_space_group(atoms, kpts, group):
    volume, atoms.calc = atoms.get_volume(), pbcscf.PBCSCF(kpts=kpts, **QUICK)
    BFGS(FrechetCellFilter(atoms), logfile=None).run(1e-3, 3)
    assert space_group(atoms) == group and abs(atoms.get_volume() - volume) > 0.1


def test_a_hybrid_keeps_the_group_on_a_shifted_mesh_and_nears_the_dense_one():
    options = QUICK | {"xc": "hf", "exchange_range": 2.5}
    (atoms := bulk("C")).calc = pbcscf.PBCSCF(kpts=(4, 4, 4), **options)
    assert np.abs(atoms.get_stress()[3:]).max() < 1e-10
    dense = pbcscf.run_scf(atoms, kmesh=(8, 8, 8), **options)
    assert atoms.calc.ground.energy == pytest.approx(dense.energy, abs=1e-4)


def chromia():
    """Its moments alternate along the threefold axis, so inversion holds only with a flip of the spins."""
    oxygens = np.array([np.roll([0.5556, 0.9444, 0.25], step) for step in range(3)])
    places = [*np.outer([0.1525, 0.3475, 0.6525, 0.8475], [1, 1, 1]), *oxygens, *-oxygens]
    moments, cell = [3, -3, 3, -3] + [0] * 6, [5.36] * 3 + [55.1] * 3
    return Atoms("Cr4O6", scaled_positions=places, cell=cell, pbc=True, magmoms=moments)


def hydrogen_pair(moments=(1, -1)):
    return Atoms("H2", [(0, 0, 0), (0, 0, 2.0)], cell=[3.5, 3.5, 4.4], pbc=True, magmoms=moments)


def test_an_antiferromagnet_has_the_class_of_its_charge_and_a_ferrimagnet_has_not():
    assert standard_frame(system := prepared(chromia())).point_group == "-3m"
    assert (len(system.charge_symmetry), len(system.symmetry)) == (12, 6)
    assert standard_frame(prepared(chromia(), spin=2)).point_group in ("3m", "32")
    assert standard_frame(prepared(hydrogen_pair((1, -0.5)))).point_group == "4mm"
    assert standard_frame(prepared(cases.oxide("Mn"))).point_group == "-3m"
    # A step along ↑↑↓↓ flips only half of the spins.
    chain = Atoms("H4", [(0, 0, z) for z in range(0, 8, 2)], cell=[4, 4, 8], pbc=True, magmoms=[1, 1, -1, -1])
    assert len(prepared(chain).charge_symmetry.pure_translations) == 2


def test_the_flips_change_no_energy_and_forbid_beta_and_label_the_modes():
    options = QUICK | {"kmesh": (1, 1, 3)}
    ground, plain = (pbcscf.run_scf(hydrogen_pair(), no_symmetry=flag, **options) for flag in (False, True))
    assert ground.energy == pytest.approx(plain.energy, abs=1e-7) and ground.magnetic_moments[0] > 0.5
    assert ground.magnetic_moments[0] == pytest.approx(-ground.magnetic_moments[1], abs=1e-9)
    found = pbcscf.run_vibrations(ground, upto="beta", no_basis_error=True)
    assert found.response.alpha == pytest.approx(cases.respond(plain).alpha, abs=1e-3)
    assert np.abs(found.response.beta).max() < 1e-10
    assert (found.point_group, set(found.irreps)) == ("4/mmm", {"A2u", "Eu", "A1g", "Eg"})


@pytest.mark.slow
def test_chromia_has_no_second_harmonic():
    ground = pbcscf.run_scf(chromia(), hubbard={"Cr": ("d", 4)}, kmesh=(1, 1, 1), precision=1e-3, scf_tolerance=1e-7)
    response = cases.respond(ground, "beta", response_tolerance=1e-2)
    assert response.standard_frame["point_group"] == "-3m" and np.abs(response.d_pm_per_v).max() < 1e-9


def test_phonopy_reads_the_born_file_of_an_antiferromagnet(tmp_path):
    from phonopy.file_IO import parse_BORN
    from phonopy.structure.atoms import PhonopyAtoms

    atoms, charges = cases.oxide("Mn"), np.multiply.outer([2.0, 2, -2, -2], np.eye(3))
    write_born(tmp_path / "BORN", prepared(atoms), 5 * np.eye(3), charges)
    cell = PhonopyAtoms(list(atoms.symbols), cell=atoms.cell.array, scaled_positions=atoms.get_scaled_positions())
    assert len((tmp_path / "BORN").read_text().splitlines()) == 4
    assert parse_BORN(cell, filename=tmp_path / "BORN")["born"] == pytest.approx(charges)


def noisy_wurtzite():
    places = [(0.3339, 0.6664, 0.0003), (0.6662, 0.3341, 0.4998), (0.3328, 0.6671, 0.3821), (0.6673, 0.3329, 0.8817)]
    return Atoms("Al2N2", scaled_positions=places, cell=[(3.112, 0, 0), (-1.556, 2.6951, 0), (0, 0, 4.982)], pbc=True)


def test_a_symmetry_that_is_nearly_there_gets_a_hint_and_then_holds_throughout(tmp_path, capsys):
    noisy_wurtzite().write(path := tmp_path / "a.vasp")
    line = ["run", str(path), "--xc", "lda", "--basis", "gth-szv", "--precision", "1e-3", "--kmesh", "2", "2", "1"]
    line += ["--response", "alpha", "--no-basis-error", "--json", str(tmp_path / "a.json")]
    assert main(line) == 0
    text = capsys.readouterr().out
    hint = next(row for row in text.splitlines() if row.startswith("WARNING") and "close to 6mm" in row)
    assert "without the error of the basis" in text
    assert main([*line, *hint.rstrip(".").split()[-2:]]) == 0
    text = capsys.readouterr().out
    assert "point group 6mm, 12 operations" in text and "Optics of point group 6mm" in text and "close to" not in text
    epsilon = np.array(json.loads((tmp_path / "a.json").read_text())["epsilon"])
    assert epsilon[0, 0] == pytest.approx(epsilon[1, 1], abs=1e-6)


@pytest.mark.parametrize("tolerance", [0.001, 0.003, 0.005, 0.007, 0.01, 0.02])
def test_the_scf_and_the_optics_have_one_group_at_any_tolerance(tolerance):
    system = prepared(noisy_wurtzite(), symmetry_tolerance=tolerance)
    assert system.symmetry.point_group_symbol == standard_frame(system).point_group


@pytest.mark.parametrize(("tube", "words"), [((7, 0), "14-fold"), ((5, 5), "10-fold"), ((3, 0), "operations\n")])
def test_a_tube_whose_axis_no_lattice_has_is_told_that_a_subgroup_is_used(tube, words, caplog):
    with caplog.at_level(logging.INFO, "pbcscf"):
        announce_system(prepared(nanotube(*tube), **QUICK))
    assert words in caplog.text


@pytest.mark.parametrize("raises", [False, True])
def test_spglib_may_fail_by_returning_nothing_or_by_raising(raises, monkeypatch):
    """Importing phonopy turns the first into the second."""

    def failing(*_, **__):
        if raises:
            raise RuntimeError("too close")

    for name in ("get_symmetry", "get_symmetry_dataset", "get_pointgroup"):
        monkeypatch.setattr(spglib, name, failing)
    system = prepared(cases.silicon())
    assert (len(system.symmetry), system.symmetry.point_group_symbol) == (1, "?")
    with pytest.raises(pbcscf.InputError, match="symmetry_tolerance"):
        standard_frame(system)
