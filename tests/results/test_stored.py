"""A result is data: it is read back whole, gives the run's report and plots again, and keeps its warnings."""

import json
import logging
import re
from pathlib import Path

import cases
import numpy as np
import pytest
from cases import ROOT, STRUCTURES

import pbcscf
from pbcscf.cli import main
from pbcscf.convergence import choices
from pbcscf.errors import DoesNotFitError

QUICK = "--xc lda --basis gth-szv --precision 1e-3"
RUNS = {
    "ground state": "run NiO-afm.xyz --hubbard Ni=d:6 --kmesh 1 1 1 --precision 1e-3 --scf-tolerance 1e-4 --forces",
    "molecule": "run water.xyz --xc hf --basis 6-31g --response gamma --omega 0 1 4 --excitations 2 --born",
    "phase matching": f"run AlN.cif {QUICK} --kmesh 3 3 2 --response beta --wavelength 2000 --no-basis-error",
    "spectrum": f"run hydrogen-chain.xyz {QUICK} --kmesh 6 1 1 --omega 2:12:2 --broadening 0.5 --no-basis-error",
    "vibrations": f"vibrations AlP.vasp {QUICK} --kmesh 2 2 2 --raman --laser 633 --no-basis-error",
    "bands": f"bands graphene.xyz {QUICK} --kmesh 3 3 1 --points 20",
    "relaxation": f"relax Si.vasp {QUICK} --kmesh 2 2 2 --cell --fmax 0.3",
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=pytest.mark.slow) if "ground" in n else n for n in RUNS])
def test_a_stored_result_gives_the_same_file_report_and_plot(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command, structure, *options = RUNS[name].split()
    assert main([command, str(STRUCTURES / structure), *options, "--json", "a.json", "--plot", "a.png"]) == 0
    log = capsys.readouterr().out
    assert main(["report", "a.json", "--json", "b.json", "--plot", "b.png"]) == 0
    paragraphs = capsys.readouterr().out.strip().split("\n\n")
    assert [part for part in paragraphs if part not in log and "relaxed after" not in part] == []
    assert len(paragraphs) >= 3 + log.count("WARNING")
    assert Path("a.json").read_bytes() == Path("b.json").read_bytes()
    assert Path("a.png").read_bytes() == Path("b.png").read_bytes()


def test_what_is_read_has_the_values_of_the_result_and_repeats_the_run(tmp_path):
    ground = pbcscf.run_scf(cases.water(), xc="hf", basis="6-31g")
    response = cases.respond(ground, omega=[9, 10], broadening=0.3)
    pbcscf.write_json(tmp_path / "a.json", response)
    result = pbcscf.read_result(tmp_path / "a.json")
    assert result.energy == result["energy_hartree"] == ground.energy
    assert (result.alpha_dynamic == response.alpha_dynamic).all() and np.abs(result.alpha_dynamic.imag).max() > 1e-3
    assert not result.alpha.flags.writeable and not hasattr(result, "epsilon")
    assert pbcscf.run_scf(result.atoms, **result.settings).energy == pytest.approx(ground.energy, abs=1e-10)


@pytest.mark.parametrize(
    "sample", sorted(Path(__file__).parent.glob("result-format-*.json")), ids=lambda path: path.stem
)
def test_the_file_of_an_earlier_release_is_read_whole_and_reported(sample, tmp_path, capsys):
    assert main(["report", str(sample), "--json", str(tmp_path / "a.json"), "--plot", str(tmp_path / "a.png")]) == 0
    given = json.loads(sample.read_text())
    assert json.loads((tmp_path / "a.json").read_text()) == given
    text = capsys.readouterr().out
    assert f"{given['energy_hartree']:.10f}" in text and f"{given['epsilon'][2][2]:.6f}" in text
    assert ("Phase matching" in text) == ("phase_matching" in given)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: text[:500], "cut short"),
        (lambda text: "[1, 2]", "no result of pbcscf"),
        (lambda text: "[" * 100_000, "not JSON"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "Upgrade"),
        (lambda text: text.replace('"alpha_au": [', '"alpha_au": ["x", '), "damaged"),
    ],
)
def test_a_file_that_is_no_result_is_refused(change, words, tmp_path, capsys):
    (tmp_path / "a.json").write_text(change(Path(__file__).with_name("result-format-1.json").read_text()))
    assert main(["report", str(tmp_path / "a.json")]) == 2 and words in capsys.readouterr().err


def codes_of(result):
    return [warning.code for warning in result.warnings]


def test_a_result_keeps_the_warnings_of_its_own_run_whatever_the_level_of_the_log(tmp_path, caplog):
    caplog.set_level(logging.ERROR, "pbcscf")
    ground = pbcscf.run_scf(cases.water(), xc="hf", basis="6-31g", exchange_range=5)
    response = pbcscf.run_response(ground)
    assert (codes_of(ground), codes_of(response)) == (["option-unused"], ["option-unused", "basis-error"])
    assert not pbcscf.run_scf(cases.water(), xc="hf", basis="6-31g").warnings
    pbcscf.write_json(tmp_path / "a.json", response)
    assert pbcscf.read_result(tmp_path / "a.json").warnings == response.warnings


def test_the_command_keeps_the_warnings_of_the_reader_too(tmp_path):
    (tmp_path / "a.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.74\n" * 2)
    assert main(["run", str(tmp_path / "a.xyz"), "--xc", "hf", "--json", str(tmp_path / "a.json")]) == 0
    assert codes_of(pbcscf.read_result(tmp_path / "a.json")) == ["input-ignored"]


def test_the_manual_lists_every_code_and_no_warning_lacks_one():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "pbcscf").rglob("*.py"))
    page = (ROOT / "docs" / "reference" / "results.md").read_text(encoding="utf-8")
    listed = re.findall(r"`([a-z-]+)`", "".join(re.findall(r"^\|[^|]*", page.split("## Warnings")[1], re.M)))
    assert set(re.findall(r'\b(?:warn|RunWarning)\(\s*"([a-z-]+)"', source)) == set(listed)
    assert source.count("_log.warning(") == 1


@pytest.mark.parametrize("named", [{}, {"precision": 1e-6}, {"scf_tolerance": 1e-10}], ids=str)
def test_a_response_loosens_only_what_the_user_has_not_named(named, tmp_path):
    (path := tmp_path / "a.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.74\n")
    flags = [word for name, value in named.items() for word in (f"--{name.replace('_', '-')}", str(value))]
    assert main(["run", str(path), *flags, "--response", "alpha", "--no-basis-error", "--json", f"{path}.json"]) == 0
    atoms = pbcscf.read_structure(path)
    used = [pbcscf.read_result(f"{path}.json").settings, cases.respond(pbcscf.run_scf(atoms, **named)).ground.settings]
    used.append(pbcscf.PBCSCF(no_basis_error=True, **named).get_response(atoms).ground.settings)
    expected = {"precision": 1e-4, "scf_tolerance": 1e-8} | named
    used.append(cases.respond(pbcscf.run_scf(atoms, **pbcscf.run_scf(atoms, **named).settings)).ground.settings)
    assert [{name: settings[name] for name in expected} for settings in used] == [expected] * 4


def test_a_basis_that_the_memory_held_back_is_said_in_the_result(monkeypatch):
    def refusing(system, _):
        if system.completion:
            raise DoesNotFitError("It needs more.")

    monkeypatch.setattr(choices, "spare_memory", refusing)
    response = pbcscf.run_response(pbcscf.run_scf(cases.water()))
    assert response.ground.settings.basis_completion is None and "memory-limit" in codes_of(response)
