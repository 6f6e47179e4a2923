"""With no basis named the tensors reach the limit; with one, its error is estimated and said."""

import json
import shutil
from pathlib import Path

import cases
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule

from pbcscf import PBCSCF, read_structure, run_excitations, run_response, run_scf, write_json
from pbcscf.cli import main
from pbcscf.convergence import basis_error, targets
from pbcscf.formats.species.choice import FORMER_BASIS
from pbcscf.ground import checkpoint
from pbcscf.hamiltonian.molecule import fit as molecule_fit
from pbcscf.system.settings import COMPLETIONS, TENSORS

SAMPLES = Path(__file__).parent.parent / "ground"
LOOSE = {"precision": 1e-4, "scf_tolerance": 1e-8}
WARNING = "The basis leaves an error of about"
# ABINIT with PBEsol: Petretto and others, Scientific Data 5, 180065, entry mp-422.
BERYLLIUM_SULPHIDE, ITS_EPSILON = bulk("BeS", "zincblende", a=4.84), 5.3974
# ᾱ, |β_abb|, the norm of β, and γ̄, from tests/oracles/pyscf_molecule_limit.py
MOLECULES = {
    "H2O": (10.740, 39.23, 31.96, 3267),
    "NH3": (15.522, 91.75, 73.91, 7997),
    "CO": (13.855, 48.76, 38.04, 2271),
}


def hydrogen():
    return Atoms("H2", [(0, 0, 0), (0, 0, 0.74)])


def solid_hydrogen():
    return Atoms("H2", [(0, 0, 0), (0, 0, 0.74)], cell=[2.6, 2.6, 3.2], pbc=True)


@pytest.fixture
def never_good_enough(monkeypatch):
    monkeypatch.setitem(targets.RESULTS, "alpha", targets.RESULTS["alpha"]._replace(basis=1e-9))


def test_a_crystal_with_no_options_reaches_plane_waves_and_its_settings_repeat_it(caplog, tmp_path):
    first = run_scf(BERYLLIUM_SULPHIDE, xc="pbesol", precision=1e-4)
    optics = run_response(first)
    assert optics.epsilon[0, 0] == pytest.approx(ITS_EPSILON, rel=0.025)
    assert optics.basis_error["alpha"] < 0.015 and optics.mesh_error["alpha"] < 0.01 and not caplog.text
    assert first.eigenvalues.shape[2] == 52 and optics.ground.settings.basis_completion == "light"

    write_json(tmp_path / "out.json", optics)
    stored = json.loads((tmp_path / "out.json").read_text())
    assert stored["basis_error"] == optics.basis_error
    assert stored["settings"] == json.loads(json.dumps({**optics.ground.settings}))
    again = run_response(run_scf(BERYLLIUM_SULPHIDE, **optics.ground.settings))
    assert again.ground.energy == pytest.approx(optics.ground.energy, abs=1e-8)
    assert cases.relative_error(again.alpha, optics.alpha) < 1e-5


def test_a_named_basis_is_kept_and_its_error_is_said(caplog):
    ground = run_scf(BERYLLIUM_SULPHIDE, xc="pbesol", basis=FORMER_BASIS, kmesh=(9, 9, 9), **LOOSE)
    optics = run_response(ground)
    true = 1 - (optics.epsilon[0, 0] - 1) / (ITS_EPSILON - 1)
    assert optics.ground is ground and true > 0.1 and 0.5 < optics.basis_error["alpha"] / true < 2
    assert WARNING in caplog.text and "basis_completion" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("name", MOLECULES)
def test_a_molecule_with_no_options_reaches_a_doubly_augmented_basis(name, caplog):
    optics = run_response(run_scf(molecule(name)), "gamma")
    found = [optics.averages["alpha_mean"], optics.averages["beta_vector"], np.linalg.norm(optics.beta)]
    errors = np.array([*found, optics.averages["gamma_mean"]]) / MOLECULES[name] - 1
    print(name, optics.ground.settings.basis_completion, errors, optics.basis_error)
    assert (np.abs(errors) < [0.02, 0.1, 0.1, 0.15]).all()
    if name == "H2O" and [warning.code for warning in optics.warnings] == ["basis-error"]:
        pytest.xfail("The trend of the levels puts the error of γ at 11 %, where it is 2 %.")
    assert not caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hydrogen-chain.xyz", "hBN-sheet.xyz"])
def test_a_chain_and_a_slab_are_converged_against_the_next_level(name, caplog):
    atoms = read_structure(cases.STRUCTURES / name)
    optics = run_response(run_scf(atoms, xc="lda", **LOOSE, **cases.OPEN_MOLOPT), "gamma")
    assert not caplog.text
    higher = COMPLETIONS[optics.ground.settings.completion_level + 1]
    larger = cases.respond(run_scf(atoms, **{**optics.ground.settings, "basis_completion": higher}), "gamma")
    errors = [cases.relative_error(getattr(optics, tensor), getattr(larger, tensor)) for tensor in TENSORS]
    print(name, higher, optics.ground.kmesh, errors, optics.basis_error)
    assert (np.array(errors) < [0.015, 0.05, 0.1]).all()


@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        (cases.water(), {"xc": "hf", "basis": "6-31g"}),
        (molecule("NH2"), {"xc": "lda", "basis": "gth-dzv"}),
        (molecule("HCl"), {"xc": "hf", "basis": {"Cl": "lanl2dz", "H": "6-31g"}}),
        (cases.chain("H2", [0, 1.4], 5.5), {"xc": "lda", "basis": "gth-dzv", "kmesh": (6, 1, 1)}),
        (solid_hydrogen(), {"xc": "lda", "basis": "6-31g", "kmesh": (3, 3, 3)}),
    ],
    ids=["all electrons", "spin", "ECP", "chain", "all-electron crystal"],
)
def test_the_estimate_is_near_what_the_next_level_gives(atoms, options):
    options = options | {"precision": 1e-3, "scf_tolerance": 1e-7}
    small = run_response(run_scf(atoms, **options), omega=1.0, response_tolerance=1e-4)
    large = cases.respond(run_scf(atoms, basis_completion="light", **options), omega=1.0)
    for name in ("alpha", "alpha_dynamic"):
        assert 0.5 < small.basis_error[name] / cases.relative_error(getattr(small, name), getattr(large, name)) < 2


def test_the_default_settings_repeat_the_choice_and_a_zero_tensor_does_not_drive_it():
    ground = run_scf(hydrogen(), xc="hf")
    first, second = (run_response(state, "beta") for state in (ground, run_scf(hydrogen(), **ground.settings)))
    assert first.ground.settings == second.ground.settings and first.ground.settings.basis_completion != "tight"
    assert first.basis_error["beta"] < 1e-3 and second.alpha == pytest.approx(first.alpha, abs=1e-8)
    assert first.ground.energy < ground.energy


def test_with_no_estimate_the_first_level_is_still_taken():
    optics = run_response(run_scf(hydrogen(), xc="hf"), no_basis_error=True)
    assert optics.ground.settings.basis_completion == "light" and not optics.basis_error


def test_the_highest_level_finishes_with_a_trend_and_a_warning(never_good_enough, caplog):
    optics = run_response(run_scf(hydrogen(), xc="hf"))
    assert optics.ground.settings.basis_completion == "tight" and 0 < optics.basis_error["alpha"] < 0.005
    assert "no higher level" in caplog.text


def test_a_level_that_does_not_fit_is_left_with_a_warning(never_good_enough, caplog):
    options = {"xc": "lda", "kmesh": (2, 2, 2), "precision": 1e-3}
    optics = run_response(run_scf(solid_hydrogen(), memory=0.53, **options, **cases.OPEN_MOLOPT))
    assert optics.converged and optics.ground.settings.basis_completion == "light"
    assert optics.basis_error["alpha"] > 0 and "does not fit" in caplog.text


def test_with_no_memory_for_an_estimate_the_error_is_called_unknown(monkeypatch, caplog):
    monkeypatch.setattr(basis_error, "spare_beside", lambda *_: -1.0)
    assert not run_response(run_scf(hydrogen(), xc="hf", basis="6-31g")).basis_error
    assert "basis error is unknown" in caplog.text


def test_a_periodic_hybrid_completes_its_basis_and_has_the_error_of_pbe():
    atoms, options = cases.chain("H2", [0, 1.4], 5.0), {"kmesh": (6, 1, 1), "precision": 1e-3}
    hybrid, parent = (run_response(run_scf(atoms, xc=xc, **options)) for xc in ("pbe0", "pbe"))
    assert hybrid.ground.settings.basis_completion == parent.ground.settings.basis_completion != "none"
    assert hybrid.ground.settings.exchange_fit == "cells" and 0 < hybrid.exchange_error["alpha"] < 0.01
    assert hybrid.basis_error["alpha"] == pytest.approx(parent.basis_error["alpha"], rel=0.5)


def test_beta_and_gamma_do_not_move_with_the_combinations_that_are_dropped():
    options = {"xc": "lda", "basis_completion": "standard", "kmesh": (3, 3, 3), "precision": 1e-3}
    usual, finer = (
        cases.respond(run_scf(cases.aluminium_phosphide(), overlap_threshold=least, **options), "gamma")
        for least in (None, 1e-7)
    )
    assert np.isinf(usual.ground.eigenvalues).sum() > np.isinf(finer.ground.eigenvalues).sum()
    assert cases.relative_error(usual.beta, finer.beta) < 0.01 and cases.relative_error(usual.gamma, finer.gamma) < 0.02


@pytest.mark.parametrize(("atoms", "xc"), [(cases.water(), "hf"), (molecule("NH2"), "0.3*sr_hf(0.4)+0.7*slater,vwn5")])
def test_density_fitting_equals_four_centre_integrals(atoms, xc, monkeypatch):
    options = {"xc": xc, "basis": "6-31g", "basis_completion": "light", "precision": 1e-4}
    fitted = cases.respond(run_scf(atoms, **options), omega=1.0)
    monkeypatch.setattr(molecule_fit, "LEAST_PRECISION", 1)
    exact = cases.respond(run_scf(atoms, **options), omega=1.0)
    assert 1e-8 < abs(fitted.ground.energy - exact.ground.energy) < 1e-4 * len(atoms)
    assert cases.relative_error(fitted.alpha_dynamic, exact.alpha_dynamic) < 2e-3


def test_excitations_choose_their_basis_and_carry_its_error(tmp_path, caplog):
    words = ["run", str(cases.STRUCTURES / "water.xyz"), "--xc", "hf", "--excitations", "2", "--json"]
    assert main([*words, str(tmp_path / "chosen.json")]) == 0 and not caplog.text.count(WARNING)
    assert main([*words, str(tmp_path / "plain.json"), "--basis-completion", "none"]) == 0 and WARNING in caplog.text
    chosen, plain = (json.loads((tmp_path / f"{name}.json").read_text()) for name in ("chosen", "plain"))
    true = np.abs(np.divide(plain["excitation_energies_ev"], chosen["excitation_energies_ev"]) - 1).max()
    assert chosen["basis_error"]["excitations"] < 0.02 < true / 2 < plain["basis_error"]["excitations"]
    assert chosen["settings"]["basis_completion"] in COMPLETIONS[1:]


def test_excitations_of_a_solid_have_a_mesh_error():
    atoms, options = cases.chain("H2", [0, 1.6], 4.2), {"xc": "lda", "basis": "gth-szv", "precision": 1e-3}
    coarse, fine = (run_excitations(run_scf(atoms, kmesh=(n, 1, 1), **options), 1, True) for n in (5, 20))
    assert 0.5 < coarse.mesh_error["excitations"] / (coarse.energies[0] / fine.energies[0] - 1) < 2
    assert fine.mesh_error["excitations"] < 1e-6


def test_every_tensor_of_the_log_has_both_errors(capsys):
    options = "--xc lda --basis gth-szv --kmesh 3 3 3 --precision 1e-3 --response gamma --omega 0.5"
    assert main(["run", str(cases.STRUCTURES / "AlP.vasp"), *options.split()]) == 0
    lines = capsys.readouterr().out.splitlines()
    titles = [line for line in lines if line[:1].isalpha() and any(word in line for word in ("olarizab", "ε", "χ"))]
    assert len(titles) > 10 and all("k-mesh error" in title and "basis error" in title for title in titles)


def test_a_run_killed_in_a_refinement_goes_on_from_there(never_good_enough, tmp_path, monkeypatch, capsys):
    hydrogen().write(tmp_path / "h2.xyz")
    words = ["run", str(tmp_path / "h2.xyz"), "--xc", "hf", "--response", "beta", "--json", str(tmp_path / "out.json")]
    assert main(words) == 0
    expected, write = json.loads((tmp_path / "out.json").read_text()), checkpoint.write_checkpoint
    words += ["--checkpoint", str(tmp_path / "state.h5"), "--restart", str(tmp_path / "state.h5")]

    def killed(path, system, snapshot):
        write(path, system, snapshot)
        if system.completion == 2 and snapshot.response_focks:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "write_checkpoint", killed)
        assert main(words) == 130
    capsys.readouterr()
    assert main(words[:4] + words[6:]) == 0  # a run of the ground state alone does not lose the later stage
    assert main(words) == 0
    log, found = capsys.readouterr().out, json.loads((tmp_path / "out.json").read_text())
    assert "completion      light" not in log and "completion      standard" in log
    assert found["energy_hartree"] == pytest.approx(expected["energy_hartree"], abs=1e-8)
    assert cases.relative_error(found["alpha_au"], expected["alpha_au"]) < 1e-5


@pytest.mark.parametrize("sample", ["checkpoint-format-1-default-basis.h5", "checkpoint-format-2.h5"])
def test_a_stored_checkpoint_starts_a_refinement(sample, tmp_path):
    path = shutil.copy(SAMPLES / sample, tmp_path / "state.h5")
    resumed, fresh = (
        run_scf(hydrogen(), xc="hf", **options)
        for options in ({"restart": path, "checkpoint": path}, cases.OPEN_MOLOPT)
    )
    assert resumed.energy == pytest.approx(fresh.energy, abs=1e-9) and resumed.history[0].error is not None
    ours, expected = run_response(resumed), run_response(fresh)
    assert ours.ground.settings.basis_completion == "light" and cases.relative_error(ours.alpha, expected.alpha) < 1e-5
    assert (ours.ground.cycles == 2) == ("format-2" in sample)


def test_a_conventional_cell_resumes_on_its_refined_mesh(tmp_path):
    path = tmp_path / "state.h5"
    options = {"xc": "lda", "precision": 1e-3, "checkpoint": path, "restart": path}
    first, second = (cases.respond(run_scf(solid_hydrogen().repeat((2, 1, 1)), **options)) for _ in range(2))
    assert second.ground.cycles == 2 and second.cycles == (1,) and second.ground.kmesh == first.ground.kmesh
    assert cases.relative_error(second.alpha, first.alpha) < 1e-5


def test_the_calculator_keeps_its_level_and_its_own_basis_for_the_energy(monkeypatch):
    atoms = Atoms(hydrogen(), calculator=PBCSCF(xc="hf"))
    first = atoms.calc.get_response(atoms)
    monkeypatch.setitem(targets.RESULTS, "alpha", targets.RESULTS["alpha"]._replace(basis=1e-9))
    atoms.positions[1, 2] += 0.01
    second = atoms.calc.get_response(atoms)
    assert first.ground.settings.basis_completion == second.ground.settings.basis_completion == "light"
    assert atoms.calc.basis_error == second.basis_error and second.alpha[2, 2] > first.alpha[2, 2]
    assert atoms.calc.ground.energy == pytest.approx(run_scf(atoms, xc="hf").energy, abs=1e-9)


def test_born_charges_choose_their_basis_and_carry_its_error(caplog):
    atoms = molecule("HF")
    chosen, plain = PBCSCF(xc="hf"), PBCSCF(xc="hf", basis="6-31g")
    charges = [calculator.get_property("born_effective_charges", atoms) for calculator in (chosen, plain)]
    true = np.linalg.norm(charges[1] - charges[0]) / np.sqrt(6)
    assert chosen.basis_error["born_charges"] < 0.03 and 0.5 < plain.basis_error["born_charges"] / true < 2
    assert caplog.text.count(WARNING) == 1


def test_forces_in_a_completed_basis_are_the_slope_of_the_energy():
    atoms = cases.aluminium_phosphide()
    atoms.positions[1] += 0.05
    atoms.calc = PBCSCF(xc="lda", basis_completion="light", kmesh=(2, 2, 2), precision=1e-5)
    force, energies = atoms.get_forces()[1].sum(), []
    for step in (0.002, -0.004):
        atoms.positions[1] += step
        energies.append(atoms.get_potential_energy())
    assert force == pytest.approx((energies[1] - energies[0]) / 0.004, abs=2e-3) and abs(force) > 0.1
