"""A response whose sums come from finer meshes than its potentials equals one that is solved on a dense mesh."""

import json
import logging

import cases
import numpy as np
import pytest
from ase.build import bulk, mx2

import pbcscf
from pbcscf import PBCSCF, InputError, run_scf
from pbcscf.cli import main
from pbcscf.convergence import mesh_error
from pbcscf.response import casida
from pbcscf.runtime import log
from pbcscf.workflows import field_response

slow = pytest.mark.slow
SMALL = {"xc": "lda", "basis": "gth-dzvp", "precision": 1e-4}
ERROR_OF = {"alpha": "alpha", "beta": "beta", "gamma": "gamma", "alpha_dynamic": "alpha_dynamic"}
ERROR_OF |= {"beta_shg": "beta_dynamic", "beta_pockels": "beta_dynamic", "born_charges_e": "born_charges"}
ERROR_OF |= {"gamma_thg": "gamma_dynamic", "gamma_kerr": "gamma_dynamic", "gamma_efish": "gamma_dynamic"}
ERROR_OF |= {"alpha_derivatives": "alpha_derivatives"}


def gallium_arsenide():
    return bulk("GaAs", "zincblende", a=5.653)


def assert_within_the_errors(refined, dense):
    for name, error in ERROR_OF.items():
        if getattr(dense, name) is not None:
            allowed = refined.mesh_error[error] + dense.mesh_error[error]
            assert cases.relative_error(getattr(refined, name), getattr(dense, name)) < allowed, name
    assert cases.relative_error(refined.alpha_uncoupled, dense.alpha_uncoupled) < 0.01


def test_silicon_from_a_coarse_mesh_equals_the_dense_reference():
    optics = cases.respond(run_scf(cases.silicon(), kmesh=(8, 8, 8), refine_sums=True, **SMALL), "gamma")
    assert optics.ground.kmesh == (8, 8, 8) and not optics.warnings
    assert abs(optics.alpha[0, 0] / cases.DENSE_ALPHA - 1) < optics.mesh_error["alpha"] < 0.01
    assert abs(optics.gamma[0, 0, 0, 0] / cases.DENSE_GAMMA_XXXX - 1) < optics.mesh_error["gamma"] < 0.05


def test_the_stored_settings_repeat_a_refined_run(tmp_path):
    first = cases.respond(run_scf(cases.aluminium_phosphide(), **SMALL | {"basis": "gth-szv"}))
    pbcscf.write_json(tmp_path / "out.json", first)
    again = cases.respond(run_scf(first.ground.atoms, **pbcscf.read_result(tmp_path / "out.json")["settings"]))
    assert again.alpha == pytest.approx(first.alpha, rel=1e-5, abs=1e-6)


@slow
@pytest.mark.parametrize(
    ("atoms", "size", "options"),
    [
        (gallium_arsenide(), (48, 48, 48), {"upto": "beta"}),
        (cases.aluminium_phosphide(), (22, 22, 22), {"upto": "gamma", "omega": [0.4, 0.8], "raman": True}),
        (bulk("GaP", "zincblende", a=5.451), (30, 30, 30), {"upto": "beta", "omega": 0.7, "born": True}),
        (mx2("MoS2", a=3.16, thickness=3.13), (45, 45, 1), {"upto": "beta", "wavelength": 1560}),
        (bulk("BN", "zincblende", a=3.615), (16, 16, 16), {"upto": "beta"}),
    ],
    ids=["GaAs", "AlP", "GaP", "MoS2", "BN"],
)
def test_every_tensor_lies_within_its_error_of_a_uniform_mesh(atoms, size, options):
    basis = SMALL | ({"basis": "DZVP-MOLOPT-SR-GTH"} if "Mo" in atoms.symbols else {})
    options = options | {"response_tolerance": 1e-4}
    refined, dense = (cases.respond(run_scf(atoms, kmesh=mesh, **basis), **options) for mesh in (None, size))
    assert refined.mesh_error["alpha"] < 0.01 and refined.mesh_error["beta"] < 0.03
    assert len(refined.ground.kpoints) < len(dense.ground.kpoints) / 3
    assert_within_the_errors(refined, dense)


@slow
def test_the_dispersion_curve_takes_the_finer_sums_too(tmp_path):
    options = {"upto": "beta", "omega": 1.0, "response_tolerance": 1e-4}
    found = cases.respond(run_scf(cases.wurtzite(), kmesh=(5, 5, 3), refine_sums=True, **SMALL), **options)
    pbcscf.write_json(tmp_path / "out.json", found)
    stored = pbcscf.read_result(tmp_path / "out.json")
    for omega, key in ((1.0, "epsilon_dynamic"), (2.0, "epsilon_harmonic")):
        on_the_curve = np.interp(omega**2, stored.dispersion_omega_ev**2, stored.dispersion_epsilon[:, 0, 0])
        assert on_the_curve == pytest.approx(stored.standard_frame[key][0, 0, 0], rel=2e-3)


@slow
def test_a_magnet_spinors_and_no_symmetry_take_the_same_patches():
    def epsilon(atoms, **options):
        return cases.respond(run_scf(atoms, kmesh=(6, 6, 6), refine_sums=True, **SMALL, **options)).epsilon

    plain, polarised = gallium_arsenide(), gallium_arsenide()
    polarised.set_initial_magnetic_moments([0.01, -0.01])
    expected = epsilon(plain)
    assert epsilon(polarised) == pytest.approx(expected, abs=0.002)
    assert epsilon(plain, no_symmetry=True) == pytest.approx(expected, abs=0.02)
    assert 1 < epsilon(plain, spin_orbit=True)[0, 0] / expected[0, 0] < 1.06


@slow
def test_a_shifted_mesh_takes_the_patches_in_its_sums_alone():
    """So does a hybrid's. There the point at Γ loses weight."""
    usual, shifted = (
        cases.respond(run_scf(gallium_arsenide(), refine_sums=True, **mesh, **SMALL))
        for mesh in ({"kmesh": (12, 12, 12)}, {"kpts": (6, 6, 6)})
    )
    assert cases.relative_error(shifted.alpha, usual.alpha) < shifted.mesh_error["alpha"] < 0.015


@slow
def test_the_calculator_keeps_its_sums_along_a_path():
    """Else a further step in the refinement would make ε jump, and spoil its differences."""
    atoms, values = gallium_arsenide(), []
    atoms.calc = PBCSCF(no_basis_error=True, **SMALL)
    for move in (0, 0.01, -0.02):
        atoms.positions[1, 2] += move
        values.append(atoms.calc.get_property("dielectric_tensor", atoms))
    slope = (values[1] - values[2])[0, 1] / 0.02
    analytic = cases.respond(run_scf(gallium_arsenide(), **SMALL), raman=True)
    volume = atoms.get_volume() / 0.529177**3
    assert slope == pytest.approx(4 * np.pi * analytic.alpha_derivatives[1, 2, 0, 1] / volume / 0.529177, rel=0.05)


@pytest.fixture(scope="module")
def small_crystal():
    return run_scf(cases.aluminium_phosphide(), kmesh=(4, 4, 4), **SMALL | {"basis": "gth-szv"})


@pytest.mark.parametrize("options", [{"omega": [0.5, 1.0, 1.4]}, {"omega": [1.0, 3.0, 4.2, 5.0], "broadening": 0.2}])
def test_the_least_memory_gives_the_same_response(small_crystal, options, monkeypatch, caplog):
    ample = cases.respond(small_crystal, "beta", **options)
    monkeypatch.setattr(casida, "spare_at_a_frequency", lambda *_: 0.0)
    monkeypatch.setattr(field_response, "mesh_that_fits", lambda *arguments: arguments[-1])
    with caplog.at_level(logging.INFO, "pbcscf"):
        tight = cases.respond(small_crystal, "beta", **options)
    rows = [record.args for record in caplog.records if record.name.endswith("paired") and record.args[0] != "cycle"]
    assert max(row[1] for row in rows) <= 24 and len(rows) > 12
    assert cases.relative_error(tight.alpha_dynamic, ample.alpha_dynamic) < 1e-7
    assert cases.relative_error(tight.beta_shg, ample.beta_shg) < 1e-4


@slow
def test_without_room_for_the_vectors_a_coarser_mesh_gives_the_potentials(monkeypatch, caplog):
    ground = run_scf(cases.aluminium_phosphide(), kmesh=(12, 12, 12), **SMALL)
    ample = cases.respond(ground, "gamma", omega=0.8)
    monkeypatch.setattr(casida, "spare_at_a_frequency", lambda *_: 1.5e7)
    with caplog.at_level(logging.INFO, "pbcscf"):
        tight = cases.respond(ground, "gamma", omega=0.8)
    assert "To fit in the memory" in caplog.text
    for name in ("alpha_dynamic", "beta_shg", "gamma_kerr"):
        added = tight.mesh_error[ERROR_OF[name]] - ample.mesh_error[ERROR_OF[name]]
        assert cases.relative_error(getattr(tight, name), getattr(ample, name)) < added < 0.1


def test_a_stopped_refinement_has_said_its_time_and_kept_its_tensors(tmp_path, monkeypatch, capsys):
    advance = mesh_error.RefinedSums.advance

    def stopping(self):
        advance(self)
        raise KeyboardInterrupt

    monkeypatch.setattr(mesh_error.RefinedSums, "advance", stopping)
    monkeypatch.setattr(field_response, "_WORTH_KEEPING", 0)
    monkeypatch.setattr(log, "_WORTH_A_FORECAST", 0)
    words = ["run", str(cases.STRUCTURES / "AlP.vasp"), "--xc", "lda", "--basis", "gth-szv", "--precision", "1e-4"]
    assert main([*words, "--response", "beta", "--ktol", "0.002", "--json", str(tmp_path / "out.json")]) == 130
    kept = json.loads((tmp_path / "out.json").read_text())
    assert kept["partial"] and not kept["converged"] and "d_pm_per_v" in kept and kept["kmesh_error"]["beta"] > 0.002
    assert "This step should take about" in capsys.readouterr().out


@slow
def test_a_crystal_without_a_gap_is_told_which_functionals_may_open_one():
    atoms = bulk("InAs", "zincblende", a=6.058)
    with pytest.raises(InputError, match=r"with pbe this is a metal.*hse06 or pbe0"):
        cases.respond(run_scf(atoms, kmesh=(4, 4, 4), precision=1e-4, **cases.MOLOPT), target_gap=0.35)
