import json
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from cases import ROOT, STRUCTURES

from pbcscf import read_structure, run_scf
from pbcscf.cli import main
from pbcscf.cli.arguments import parse_arguments
from pbcscf.runtime.files import replacing
from pbcscf.system.settings import OpticalSettings, Settings, SpectrumSettings

SMALL = ["--xc", "lda", "--basis", "gth-szv", "--kmesh", "2", "2", "2"]
SILICON = str(STRUCTURES / "Si.cif")


def run(tmp_path, *words, status=0):
    assert main(["run", *map(str, words), "--json", str(tmp_path / "out.json")]) == status
    return json.loads((tmp_path / "out.json").read_text())


def test_the_main_job(tmp_path, capsys):
    result = run(tmp_path, SILICON, "--xc", "lda", "--basis", "gth-dzvp", "--kmesh", 8, 8, 8, "--response", "alpha")
    assert result["energy_hartree"] == pytest.approx(-7.9214281, abs=1e-6)
    assert result["epsilon"] == pytest.approx(13.90763 * np.eye(3), rel=1e-5, abs=1e-8)
    assert result["converged"] and result["scf_cycles"] == len(result["scf_history"])
    assert result["kmesh_error"]["alpha"] > 0.1
    assert not {"beta_au", "chi2_pm_per_v", "alpha_per_area_au", "averages_au"} & result.keys()
    log = capsys.readouterr().out
    assert re.search(r"Dielectric tensor ε.*\n +x +y +z\n +x +13\.907", log)
    assert "GTH-PADE-q4" in log and "29 irreducible points" in log and "WARNING: α is not converged" in log
    assert len(re.findall(r"^ +\d+ +-[78]\.\d{10}", log, re.MULTILINE)) == result["scf_cycles"]


def test_si_units_follow_their_definitions_and_the_file_repeats_the_run(tmp_path, capsys):
    result = run(tmp_path, STRUCTURES / "AlP.vasp", *SMALL, "--response", "gamma")
    stored = result["structure"]
    atoms = Atoms(stored["symbols"], stored["positions_angstrom"], cell=stored["cell_angstrom"], pbc=stored["pbc"])
    volume = atoms.get_volume() / 0.529177210903**3
    assert result["chi2_pm_per_v"] == pytest.approx(2 * np.pi * np.array(result["beta_au"]) / volume / 0.514220675)
    assert result["d_voigt_pm_per_v"][2][5] == pytest.approx(result["chi2_pm_per_v"][2][0][1] / 2)
    assert np.array(result["chi3_m2_per_v2"]) * 5.14220675e11**2 == pytest.approx(
        2 * np.pi * np.array(result["gamma_au"]) / 3 / volume
    )
    assert run_scf(atoms, **result["settings"]).energy == pytest.approx(result["energy_hartree"], abs=1e-10)
    log = capsys.readouterr().out
    assert "1 independent" in log and re.search(r"yyzz .* = xxyy", log)


def test_format_1_keeps_its_keys_and_their_meaning(tmp_path):
    """A regression test: the sample was written by this program."""
    sample = json.loads((Path(__file__).parents[1] / "results" / "result-format-1.json").read_text())
    result = run(tmp_path, STRUCTURES / "AlP.vasp", *SMALL, "--response", "gamma")
    assert sample.keys() <= result.keys() and sample["settings"].keys() <= result["settings"].keys()
    for key in sample:
        if re.search("_au$|_hartree$|_ev$|_per_v|epsilon", key) and key != "energy_terms_hartree":
            assert np.linalg.norm(np.subtract(result[key], sample[key])) < 1e-3 * np.linalg.norm(sample[key]), key


def test_not_converged_is_status_3_with_the_last_state_kept(tmp_path, capsys):
    result = run(tmp_path, SILICON, *SMALL, "--max-cycles", 2, status=3)
    assert (result["converged"], result["scf_cycles"]) == (False, 2)
    assert "did not converge" in capsys.readouterr().err


def test_a_refused_response_keeps_the_ground_state(tmp_path):
    result = run(
        tmp_path,
        STRUCTURES / "graphene.xyz",
        "--basis",
        "gth-szv",
        "--kmesh",
        4,
        4,
        1,
        "--precision",
        1e-3,
        "--response",
        "alpha",
        status=2,
    )
    assert result["converged"] and "alpha_au" not in result


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["missing.cif"], "missing.cif"),
        ([SILICON, "--xc", "pbee"], "Unknown functional"),
        ([SILICON, "--kmesh", "4", "4"], "3 arguments"),
        ([SILICON, "--charge", "0.5"], "--charge"),
        ([SILICON, "--ktol", "0.1"], "Add --response"),
        ([SILICON, "--basis", "a", "--basis", "b"], "twice"),
        ([SILICON, "--json", "/no/such/folder/out.json"], "folder does not exist"),
        ([SILICON, "--json", SILICON], "overwrite the structure"),
        ([SILICON, "--no-such-flag"], "--no-such-flag"),
        ([STRUCTURES / "water.xyz", "--pbc", "xyz"], "vector"),
    ],
)
def test_bad_input_is_status_2_with_one_line(words, cause, capsys):
    assert main(["run", *map(str, words)]) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message


def test_a_file_saved_on_windows_gives_the_same_energy(tmp_path):
    (tmp_path / "SI.CIF").write_bytes(Path(SILICON).read_text().replace("\n", "\r\n").encode("utf-16"))
    assert (
        run(tmp_path, tmp_path / "SI.CIF", *SMALL)["energy_hartree"] == run(tmp_path, SILICON, *SMALL)["energy_hartree"]
    )


@pytest.mark.parametrize(
    "words", [["Mg=a", "o=6-31g(d,p)"], ["Mg=a,O=6-31g(d,p)"], ["Mg=a", "--basis", "O=6-31g(d,p)"]]
)
def test_a_basis_for_each_element(words):
    assert parse_arguments(["run", "--basis", *words, "MgO.cif"])["basis"] == {"Mg": "a", "O": "6-31g(d,p)"}


def test_the_command_runs_on_a_terminal_without_unicode():
    command = [sys.executable, "-m", "pbcscf", "run", SILICON, *SMALL, "--response", "alpha"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, env={"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, done.stderr) == (0, "")
    assert "Dielectric tensor" in done.stdout


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "out.json").write_text("old")
    with pytest.raises(OSError, match="full"), replacing(tmp_path / "out.json") as temporary:
        temporary.write_text("half")
        raise OSError("The disk is full.")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_the_manual_lists_every_option_with_its_default():
    manual = (ROOT / "docs" / "reference" / "options.md").read_text(encoding="utf-8")
    for option in (*fields(Settings), *fields(OpticalSettings), *fields(SpectrumSettings)):
        default = option.metadata.get("unset", "off" if option.default is False else option.default)
        assert f"| `{option.name}` | {option.metadata['help']} | {default} |" in manual


def test_forces_stress_and_a_plot(tmp_path, capsys):
    result = run(
        tmp_path,
        STRUCTURES / "AlN.cif",
        *SMALL,
        "--precision",
        1e-4,
        "--forces",
        "--stress",
        "--plot",
        tmp_path / "a.png",
    )
    forces, stress = np.array(result["forces_ev_per_angstrom"]), result["stress_ev_per_angstrom3"]
    assert forces.shape == (4, 3) and abs(forces[0, 2]) > 1e-3 > np.abs(forces[:, :2]).max()
    assert stress[0] == pytest.approx(stress[1]) and stress[3:] == pytest.approx([0, 0, 0], abs=1e-9)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "Forces / (eV/Å)" in capsys.readouterr().out


def test_relax_writes_the_structure_and_says_when_it_is_not_done(tmp_path):
    words = [
        "relax",
        str(STRUCTURES / "water.xyz"),
        "--xc",
        "hf",
        "--basis",
        "sto-3g",
        "--output",
        str(tmp_path / "out.xyz"),
    ]
    assert main([*words, "--steps", "1"]) == 3
    assert main([*words, "--fmax", "0.001", "--plot", str(tmp_path / "steps.png")]) == 0
    assert read_structure(tmp_path / "out.xyz").get_distance(0, 1) == pytest.approx(0.9894, abs=2e-4)  # commonly quoted


def test_relax_holds_a_ghost_in_place(tmp_path):
    Atoms("H3", [(0, 0, 0), (0, 0, 0.8), (0, 1, 0.2)]).write(given := tmp_path / "in.xyz")
    words = ["relax", str(given), "--ghosts", "2", "--xc", "hf", "--basis", "sto-3g"]
    assert main([*words, "--output", str(tmp_path / "out.xyz")]) == 0
    relaxed = read_structure(tmp_path / "out.xyz")
    assert relaxed.positions[2] == pytest.approx([0, 1, 0.2], abs=1e-6) and relaxed.get_distance(0, 1) < 0.78


def test_bands_start_from_a_checkpoint_and_hold_the_electrons(tmp_path):
    run(tmp_path, SILICON, *SMALL, "--checkpoint", tmp_path / "si.h5")
    words = ["bands", SILICON, *SMALL, "--restart", str(tmp_path / "si.h5"), "--plot", str(tmp_path / "bands.png")]
    assert main([*words, "--path", "GQ"]) == 2
    assert main([*words, "--path", "LGX", "--points", "20", "--json", str(tmp_path / "bands.json")]) == 0
    result = json.loads((tmp_path / "bands.json").read_text())
    assert result["scf_cycles"] == 2 and np.shape(result["band_energies_ev"]) == (1, 20, 8)
    energies, states = np.array(result["dos_energies_ev"]), np.array(result["dos_per_ev"][0])
    assert np.trapezoid(states * (energies < result["fermi_level_ev"]), energies) == pytest.approx(8, abs=1e-3)
