"""Work that is stored is used where it is good enough, and runs that share a process or a limit keep apart."""

import json
import logging
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import ase.io
import cases
import h5py
import numpy as np
import pytest
from ase import Atoms

import pbcscf
from pbcscf.cli import main, relaxation
from pbcscf.ground import checkpoint
from pbcscf.workflows.vibrations import vibrate

HF = {"xc": "hf", "basis": "6-31g"}
WATER = [str(cases.STRUCTURES / "water.xyz"), "--xc", "hf", "--basis", "6-31g"]


def frequencies(atoms, caplog, **options):
    """And how many displacements came from the checkpoint."""
    caplog.clear()
    with caplog.at_level(logging.INFO, "pbcscf"):
        found = pbcscf.run_vibrations(pbcscf.run_scf(atoms, **HF, **options), no_basis_error=True)
    return found.frequencies_per_cm[-3:], caplog.text.count(", from the checkpoint")


def test_stored_displacements_are_used_only_if_they_are_as_good_as_what_is_asked(tmp_path, caplog):
    files = dict.fromkeys(["checkpoint", "restart"], tmp_path / "a.h5")
    fresh = frequencies(cases.water(), caplog)[0]
    pbcscf.run_scf(cases.water(), **HF, **files)  # so the energy at rest tells nothing of the tolerance
    assert np.abs(frequencies(cases.water(), caplog, scf_tolerance=1e-3, **files)[0] - fresh).max() > 0.5
    again, reused = frequencies(cases.water(), caplog, **files)
    assert again == pytest.approx(fresh, abs=0.02) and not reused
    assert frequencies(cases.water(), caplog, scf_tolerance=1e-8, **files)[1] > 0


def test_displacements_of_a_release_that_stored_no_tolerances_are_still_used(tmp_path, caplog, monkeypatch):
    files, digest = dict.fromkeys(["checkpoint", "restart"], tmp_path / "a.h5"), checkpoint._digest
    monkeypatch.setattr(
        checkpoint, "_digest", lambda arrays: digest({n: a for n, a in arrays.items() if "_tol" not in n})
    )
    first = frequencies(cases.water(), caplog, **files)[0]
    with h5py.File(tmp_path / "a.h5", "a") as file:
        del file["displacement_tolerances"]
    again, reused = frequencies(cases.water(), caplog, **files)
    assert again == pytest.approx(first, abs=0.02) and reused


def test_a_checkpoint_that_another_job_wrote_over_gets_a_message(tmp_path, caplog):
    files = dict.fromkeys(["checkpoint", "restart"], tmp_path / "a.h5")
    fresh, ground = frequencies(cases.water(), caplog)[0], pbcscf.run_scf(cases.water(), **HF, **files)
    hydrogen = Atoms("H2", [(0, 0, 0), (0, 0, 0.73)])
    frequencies(hydrogen, caplog, checkpoint=tmp_path / "a.h5")
    found = vibrate(ground._solution, None)
    assert "Another job" in caplog.text
    assert found.modes.frequencies_m[-3:] * 219474.63 == pytest.approx(fresh, abs=0.02)


def test_a_relaxation_that_is_killed_goes_on_from_its_last_step(tmp_path, monkeypatch, capsys):
    def line(structure):
        files = ["--checkpoint", str(tmp_path / "a.h5"), "--restart", str(tmp_path / "a.h5")]
        return ["relax", str(structure), *WATER[1:], *files, "--output", str(tmp_path / "b.xyz")]

    def write_or_die(path, atoms):
        written.append(atoms.get_potential_energy())
        if len(written) == 3:
            raise KeyboardInterrupt

    written = []
    with monkeypatch.context() as patch:
        patch.setattr(relaxation, "write_structure", write_or_die)
        assert main(line(WATER[0])) == 130
    capsys.readouterr()
    assert main(line(WATER[0])) == 0
    first_row = next(row for row in capsys.readouterr().out.splitlines() if row.startswith("     0 "))
    assert float(first_row.split()[1]) == pytest.approx(written[2], abs=1e-5) and written[2] < written[0] - 1e-3
    assert "relaxed_from" not in (tmp_path / "b.xyz").read_text()
    (other := ase.io.read(WATER[0])).positions[1, 2] += 0.05
    other.write(tmp_path / "other.xyz")
    assert main(line(tmp_path / "other.xyz")) == 2 and "differs in its positions" in capsys.readouterr().err


def test_a_cube_that_would_break_the_memory_limit_is_refused_before_the_scf(tmp_path, capsys):
    line = ["run", *WATER, "--cube", "density", str(tmp_path / "a.cube"), "--cube-spacing", "0.03", "--memory", "1"]
    assert main(line) == 2
    printed = capsys.readouterr()
    assert "wider spacing" in printed.err and "SCF" not in printed.out


def test_a_job_that_does_not_fit_is_told_what_takes_the_memory():
    with pytest.raises(
        pbcscf.InputError, match="GB are for the matrices of 58 functions at each point of the 90×90×90"
    ):
        pbcscf.run_scf(cases.silicon(), kmesh=(90, 90, 90), memory=1)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not hold to this limit")
@pytest.mark.parametrize("gigabytes", [2, 3])
def test_molecular_forces_run_under_a_limit_on_the_address_space(gigabytes, tmp_path):
    script = f"""import resource, sys
resource.setrlimit(resource.RLIMIT_AS, ({gigabytes} << 30,) * 2)
from pbcscf.cli import main
sys.exit(main(sys.argv[1:]))"""
    line = ["run", *WATER, "--forces", "--json"]
    environment = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", script, *line, tmp_path / "a.json"], check=True, env=environment)
    assert main([*line, str(tmp_path / "b.json")]) == 0
    limited, free = (
        json.loads((tmp_path / name).read_text())["forces_ev_per_angstrom"] for name in ("a.json", "b.json")
    )
    assert np.array(limited) == pytest.approx(np.array(free), abs=1e-8)


@pytest.mark.parametrize(
    "options",
    [{"xc": "pbe0"}, {"xc": "hf", "exchange_fit": "cells"}, {"hubbard": {"H": ("s", 2)}}, {"basis": "sto-3g"}],
    ids=["pairs", "cells", "U", "all electrons"],
)
def test_the_calculator_of_any_method_can_be_pickled(options):
    atoms = cases.polar_hydrogen_chain()
    atoms.calc = pbcscf.PBCSCF(**{"basis": "gth-szv", "kmesh": (4, 1, 1), "precision": 1e-3} | options)
    atoms.get_potential_energy()
    assert pickle.loads(pickle.dumps(atoms)).get_forces() == pytest.approx(atoms.get_forces(), abs=1e-9)


def test_calculators_in_threads_keep_their_own_logs(tmp_path):
    def energy(atoms):
        atoms.calc = pbcscf.PBCSCF(txt=tmp_path / f"{atoms.symbols[0]}.txt", **HF)
        for _ in range(3):
            atoms.positions[0, 2] += 0.02
            atoms.get_potential_energy()

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(energy, [cases.water(), cases.bent_ammonia()]))
    for own, other in ("ON", "NO"):
        text = (tmp_path / f"{own}.txt").read_text(encoding="utf-8")
        assert text.count(f"basis for {own}") >= 3 and f"basis for {other}" not in text
    assert logging.getLogger("pbcscf").level == logging.NOTSET
