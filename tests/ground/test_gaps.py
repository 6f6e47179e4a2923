"""The gaps that are reported, the mesh that follows them, and smearing where there is one."""

import json

import ase.io
import cases
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene
from ase.optimize import BFGS
from ase.units import Hartree

import pbcscf
from pbcscf.cli import main
from pbcscf.solvers.smearing import Smearing

QUICK = {"xc": "lda", "basis": "gth-szv", "precision": 1e-4}


@pytest.mark.parametrize(
    ("atoms", "kmesh", "path"),
    [
        (bulk("PbTe", "rocksalt", a=6.46), (3, 3, 3), "GLW"),
        (bulk("Si"), (3, 3, 3), "LGX"),
    ],
    ids=["PbTe", "Si"],
)
def test_the_gaps_are_those_of_a_dense_band_path(atoms, kmesh, path, tmp_path):
    atoms.calc = calculator = pbcscf.PBCSCF(kmesh=kmesh, precision=1e-3)
    atoms.get_potential_energy()
    pbcscf.write_json(tmp_path / "a.json", calculator.ground)
    found, filled = json.loads((tmp_path / "a.json").read_text()), round(calculator.get_number_of_electrons() / 2)
    below, above = calculator.band_structure(path, 120).energies[0, :, filled - 1 : filled + 1].T
    assert found["fundamental_gap_ev"] == pytest.approx(above.min() - below.max(), abs=3e-3)
    assert found["direct_gap_ev"] == pytest.approx((above - below).min(), abs=3e-3)
    assert found["gap_ev"] > found["fundamental_gap_ev"] + 0.01


def test_the_shorter_search_in_a_large_cell_finds_the_gap_of_its_primitive_one():
    whole, reduced = (
        pbcscf.run_scf(bulk("Si", cubic=True) * (2, 1, 1), kmesh=(1, 2, 2), precision=1e-3, reduce_cell=flag)
        for flag in (False, True)
    )
    assert whole.fundamental_gap * Hartree == pytest.approx(reduced.fundamental_gap * Hartree, abs=3e-3)
    assert (whole.gap - whole.fundamental_gap) * Hartree > 0.01


def test_a_molecule_has_one_gap_and_a_metal_no_direct_one():
    water = pbcscf.run_scf(cases.water(), xc="hf", basis="sto-3g")
    assert (water.fundamental_gap, water.direct_gap) == pytest.approx((water.gap, water.gap))
    metal = pbcscf.run_scf(bulk("Al"), kmesh=(3, 3, 3), **QUICK)
    assert (metal.fundamental_gap, metal.direct_gap) == (0, None)
    assert pbcscf.run_scf(graphene(), kmesh=(4, 4, 1), **QUICK).fundamental_gap * Hartree < 0.01


def polyacetylene():
    places = [(0, 0, 0), (1.18663242, 0.65829515, 0), (0, -1.087, 0), (1.18663242, 1.74529515, 0)]
    return Atoms("C2H2", places, cell=[2.47971, 0, 0], pbc=[True, False, False])


def alternation(atoms):
    step = atoms.positions[1] - atoms.positions[0]
    return abs(np.linalg.norm(step) - np.linalg.norm(step - atoms.cell[0]))


def test_the_default_mesh_of_a_chain_follows_its_gap_also_along_a_path():
    def force(**options):
        (other := atoms.copy()).calc = pbcscf.PBCSCF(**QUICK, **options)
        return other.get_forces()[1, 0]

    (atoms := polyacetylene()).calc = pbcscf.PBCSCF(**QUICK)
    atoms.get_potential_energy()
    first = atoms.calc.ground.kmesh[0]
    atoms.positions[1::2, 0] += 0.035
    exact = force(kmesh=(400, 1, 1))
    assert atoms.get_forces()[1, 0] == pytest.approx(exact, abs=0.01) and atoms.calc.ground.kmesh[0] > 2 * first
    assert abs(force(kmesh=(8, 1, 1)) - exact) > 0.5


def test_a_wide_gap_keeps_the_usual_mesh_and_a_narrow_one_gets_more_points():
    narrow = bulk("InP", "zincblende", a=6.0)
    wide = Atoms("AlP", narrow.positions, cell=narrow.cell, pbc=True)
    assert pbcscf.run_scf(wide, precision=1e-3).kmesh == (6, 6, 6)
    assert pbcscf.run_scf(narrow, precision=1e-3).kmesh[0] > 7


@pytest.mark.slow
def test_polyacetylene_relaxes_on_the_default_mesh_as_on_200_points(tmp_path, capsys):
    (atoms := polyacetylene()).write(tmp_path / "a.xyz")
    assert main(["relax", str(tmp_path / "a.xyz"), "--precision", "1e-4", "--output", str(tmp_path / "b.xyz")]) == 0
    text = capsys.readouterr().out
    assert "On the finer k mesh" in text and "WARNING" not in text
    atoms.calc = pbcscf.PBCSCF(kmesh=(200, 1, 1), precision=1e-4)
    BFGS(atoms, logfile=None).run(0.005)
    assert alternation(ase.io.read(tmp_path / "b.xyz")) == pytest.approx(alternation(atoms), abs=0.004)
    assert alternation(atoms) == pytest.approx(0.014, abs=0.003)


def test_cold_smearing_leaves_the_filled_bands_of_an_insulator_whole():
    atoms = bulk("AlP", "zincblende", a=5.45)
    atoms.positions[1] += 0.03
    forces = []
    for smearing in (None, ("marzari-vanderbilt", 0.272)):
        atoms.calc = pbcscf.PBCSCF(kmesh=(4, 4, 4), smearing=smearing, **QUICK | {"basis": "gth-dzvp"})
        forces.append(atoms.get_forces())
    assert forces[1] == pytest.approx(forces[0], abs=1e-4) and forces[1][1, 0] == pytest.approx(-0.2870, abs=2e-4)
    assert cases.respond(atoms.calc.ground).converged


@pytest.mark.parametrize("gap", [0.5, 2.9, 3.1, 8, 30])
def test_cold_smearing_counts_the_electrons_across_any_gap(gap):
    levels = np.array([[[-2.0, 0, gap, gap + 1], [-3, -0.5, gap + 0.3, gap + 2]]])
    filling = Smearing("marzari-vanderbilt", 1).fill(levels, np.array([0.25, 0.75]), [4])
    assert 2 * filling.occupations_ski[0].sum(axis=1) @ [0.25, 0.75] == pytest.approx(4, abs=1e-10)
    assert gap < 3 or abs(filling.fermi_levels_s[0] - gap / 2) < 1e-9


def test_a_smeared_state_takes_any_fixed_moment_and_the_free_one_is_the_lowest():
    (iron := bulk("Fe", a=2.83)).set_initial_magnetic_moments([2.3])
    options = {"kmesh": (3, 3, 3), "precision": 1e-3, "smearing": ("gaussian", 0.3), "scf_tolerance": 1e-8}
    free = pbcscf.run_scf(iron, **options)
    held, odd = (pbcscf.run_scf(iron, spin=spin, **options) for spin in (free.magnetic_moment, 3))
    assert held.free_energy == pytest.approx(free.free_energy, abs=1e-7) and free.magnetic_moment % 1 > 0.01
    assert odd.magnetic_moment == pytest.approx(3, abs=1e-6) and odd.free_energy > free.free_energy + 1e-4
    with pytest.raises(pbcscf.InputError, match="With smearing"):
        pbcscf.run_scf(iron, spin=2.2)


def test_the_command_does_not_search_the_gaps_of_a_large_cell(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("pbcscf.ground.gap._LARGE_CELL", 3)
    monkeypatch.setattr("pbcscf.ground.gap._search", None)
    arguments = f"run {cases.STRUCTURES / 'Si.vasp'} --basis gth-szv --kmesh 2 2 2 --json {tmp_path / 'si.json'}"
    assert main(arguments.split()) == 0
    result = json.loads((tmp_path / "si.json").read_text())
    assert result["gap_ev"] > 0 and result.get("fundamental_gap_ev") is None
