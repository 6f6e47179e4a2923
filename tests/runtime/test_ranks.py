"""Several MPI ranks give the serial result, write once, and never wait for one that has failed."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from cases import STRUCTURES

from pbcscf import InputError, run_response
from pbcscf.cli import main

MPIRUN = Path(sys.executable).with_name("mpirun")
SMALL = "--xc lda --basis gth-szv --kmesh 2 2 2"
SILICON = """
import pbcscf, sys
from ase.build import bulk
from ase.parallel import world
atoms, options = bulk("Si", a=5.43), dict(xc="lda", basis="gth-szv", kmesh=(2, 2, 2), precision=1e-4)
"""


def launch(folder, *words, ranks=2):
    command = [MPIRUN, "-n", str(ranks), sys.executable, *map(str, words)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300, stdin=subprocess.DEVNULL)


@pytest.mark.parametrize(
    ("ranks", "structure", "options"),
    [
        (2, "AlP.vasp", "--xc pbe --basis gth-dzvp --kmesh 4 4 4 --response gamma --omega 0.8 --forces --stress"),
        (2, "hydrogen-chain.xyz", "--xc pbe0 --basis 6-31g --kmesh 4 1 1 --precision 1e-4 --omega 2 --response beta"),
        (2, "hydrogen-chain.xyz", "--xc hf --basis 6-31g --kmesh 4 1 1 --precision 1e-4 --exchange-fit cells --forces"),
        (
            2,
            "AlP.vasp",
            "--xc r2scan --hubbard P=p:3 --basis gth-szv --kmesh 2 2 2 --precision 1e-4 --born --stress "
            "--no-basis-error",
        ),
        (2, "benchmark/Fe.xyz", "--kmesh 3 3 3 --precision 1e-4 --stress"),
        (2, "water.xyz", "--xc b3lyp --basis 6-31g --precision 1e-4 --excitations 3 --response beta --forces"),
        (
            2,
            "LiH.vasp",
            "--xc hf --basis pob-dzvp-rev2 --kmesh 2 2 2 --precision 1e-4 --response alpha --no-basis-error",
        ),
        (
            2,
            "AlAs.vasp",
            "--xc lda --basis SZV-MOLOPT-SR-GTH --spin-orbit --kmesh 4 4 4 --precision 1e-4 --stress --raman "
            "--no-basis-error",
        ),
        (3, "Si.cif", "--xc lda --basis gth-szv --kmesh 1 1 1 --response alpha --precision 1e-4"),
    ],
)
def test_ranks_give_the_serial_result(tmp_path, ranks, structure, options):
    words = ["run", str(STRUCTURES / structure), *options.split(), "--json"]
    assert main([*words, str(tmp_path / "serial.json")]) == 0
    done = launch(tmp_path, "-m", "pbcscf", *words, "ranks.json", "--checkpoint", "ranks.h5", ranks=ranks)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Ground state: converged") == 1 and f"parallel        {ranks} × " in done.stdout
    assert {path.name for path in tmp_path.iterdir()} == {"serial.json", "ranks.json", "ranks.h5"}
    serial, parallel = (json.loads((tmp_path / name).read_text()) for name in ("serial.json", "ranks.json"))
    assert parallel["energy_hartree"] == pytest.approx(serial["energy_hartree"], abs=1e-9)
    compared = [
        key for key in serial if key.startswith(("alpha", "beta", "gamma", "forces", "stress", "excit", "born"))
    ]
    assert compared
    for key in compared:
        assert parallel[key] == pytest.approx(np.array(serial[key]), abs=1e-6 * max(np.abs(serial[key]).max(), 1)), key


@pytest.mark.slow
@pytest.mark.parametrize(
    ("structure", "options"),
    [
        ("GaAs.vasp", "--basis gth-szv --kmesh 4 4 4 --response beta --local-fields --analyse --scissor 0.3"),
        ("benchmark/Al.xyz", "--basis gth-szv --kmesh 6 6 6"),
    ],
)
def test_ranks_give_the_serial_spectrum_and_shares(tmp_path, structure, options):
    words = ["spectrum", str(STRUCTURES / structure), *options.split(), "--xc", "lda", "--precision", "1e-4"]
    words += ["--omega", "0.5:3:0.5", "--broadening", "0.3", "--json"]
    assert main([*words, str(tmp_path / "serial.json")]) == 0
    done = launch(tmp_path, "-m", "pbcscf", *words, "ranks.json")
    assert done.returncode == 0, done.stderr
    serial, parallel = (json.loads((tmp_path / name).read_text()) for name in ("serial.json", "ranks.json"))
    for key in (key for key in serial if key.startswith(("alpha", "beta", "shift", "plasma"))):
        assert parallel[key] == pytest.approx(np.array(serial[key]), abs=1e-3 * np.abs(serial[key]).max()), key


SOLVER_RUNS = """
import json, sys
import numpy as np, pbcscf
from ase import Atoms
from ase.build import bulk
from ase.parallel import world
chain = Atoms("H4", [(0, 0, 0), (0.8, 0.1, 0), (1.9, 0, 0.2), (2.8, 0, 0)], cell=[4, 0, 0], pbc=[1, 0, 0])
lithium = Atoms("LiH2", [(0, 0, 0), (1.7, 0, 0), (2.5, 0, 0)], cell=[6, 0, 0], pbc=[1, 0, 0])
small = dict(xc="lda", basis="gth-szv", precision=1e-3)
runs = [(chain, dict(kmesh=(6, 1, 1), solver=name)) for name in "auto oda ediis level-shift trscf trscf-c arh".split()]
runs += [
    (chain, dict(kmesh=(6, 1, 1), purification=True, stability=True)),
    (chain, dict(kmesh=(60, 1, 1), solver="adiis", diis_error="gamma-only")),
    (lithium, dict(kmesh=(4, 1, 1), spin=1, rohf=True)),
    (bulk("AlP", "zincblende", a=5.45), dict(kmesh=(3, 3, 3), symmetry_adapted=True, diis_error="gamma-only")),
]
found = []
for atoms, options in runs:
    ground = pbcscf.run_scf(atoms, **small | options)
    found.append([ground.energy, ground.cycles, *ground.stability.values()])
found.append(pbcscf.run_response(ground, no_basis_error=True).alpha.ravel().tolist())
if world.rank == 0:
    json.dump(found, open(f"{world.size}.json", "w"))
"""


def test_every_solver_takes_the_same_steps_with_the_k_points_divided(tmp_path):
    for ranks in (1, 2):
        done = launch(tmp_path, "-c", SOLVER_RUNS, ranks=ranks)
        assert done.returncode == 0, done.stderr
    serial, parallel = (json.loads((tmp_path / f"{ranks}.json").read_text()) for ranks in (1, 2))
    for one, other in zip(serial, parallel, strict=True):
        assert other[0] == pytest.approx(one[0], rel=1e-9) and other[1:] == pytest.approx(one[1:], abs=1e-5)


def test_a_rank_holds_only_its_own_k_points(tmp_path):
    script = f"""{SILICON}
from pbcscf.response.field import frames_with_sources
ground = pbcscf.run_scf(atoms, **options | dict(kmesh=(8, 8, 8)))._solution
frames = frames_with_sources(ground, ground.system.kpoints)[0]
open(str(world.rank), "w").write(str(sum(len(frame.orbitals_kmn) for frame in frames)))
"""
    done = launch(tmp_path, "-c", script)
    assert done.returncode == 0, done.stderr
    held = [int((tmp_path / rank).read_text()) for rank in "01"]
    assert sum(held) == 29 and max(held) < 0.6 * 29


def test_ranks_give_the_serial_vibrations(tmp_path):
    words = ["vibrations", str(STRUCTURES / "AlP.vasp"), *SMALL.split(), "--raman", "--no-basis-error", "--json"]
    assert main([*words, str(tmp_path / "serial.json")]) == 0
    files = ["--checkpoint", "c.h5", "--restart", "c.h5", "--modes", "m.xyz", "--plot", "p.png", "--phonopy-born", "B"]
    done = launch(tmp_path, "-m", "pbcscf", *words, "ranks.json", *files)
    assert done.returncode == 0 and len(list(tmp_path.iterdir())) == 6, done.stderr
    serial, parallel = (json.loads((tmp_path / name).read_text()) for name in ("serial.json", "ranks.json"))
    for key in ("frequencies_per_cm", "born_charges_e", "alpha_derivatives_au", "epsilon_static"):
        assert parallel[key] == pytest.approx(np.array(serial[key]), abs=1e-5 * np.abs(serial[key]).max()), key


def test_an_ase_script(tmp_path):
    script = f"""{SILICON}
from ase.optimize import BFGS
atoms.rattle(0.05, seed=1)
atoms.calc = pbcscf.PBCSCF(**options)
BFGS(atoms, trajectory="relax.traj", logfile=None).run(fmax=0.01, steps=2)
if world.rank == 0:
    pbcscf.write_json("out.json", atoms.calc.ground)
open(f"energy-{{world.size}}-{{world.rank}}", "w").write(repr(float(atoms.get_potential_energy())))
"""
    for ranks in (1, 2):
        done = launch(tmp_path, "-c", script, ranks=ranks)
        assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    alone, first, second = (float((tmp_path / f"energy-{name}").read_text()) for name in ("1-0", "2-0", "2-1"))
    assert first == second == pytest.approx(alone, abs=2.7e-8)


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [("--xc pbf", 2, "Unknown functional"), (f"{SMALL} --max-cycles 2", 3, "did not converge")],
)
def test_an_error_on_all_ranks_is_said_once(tmp_path, options, status, message):
    done = launch(tmp_path, "-m", "pbcscf", "run", STRUCTURES / "Si.cif", *options.split())
    assert done.returncode == status and done.stderr.count(message) == 1 and "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("on_the_second_rank", "message"),
    [
        ("raise KeyError('only here')", "only here"),
        ("sys.exit(0)", "must make the same calls"),
        ("atoms.positions[1, 0] += 0.1", "different structures or options"),
        ("options['pseudo'] = 'gth-pbe'", "different structures or options"),
        (
            "import pbcscf.bands.orthonormal as o; o.OrthonormalBasis.fock_blocks = lambda *_: 1 / 0",
            "ZeroDivisionError",
        ),
        (
            "import pbcscf.hamiltonian.electrostatics.hartree as h; h.Hartree.evaluate = lambda *_: 1 / 0",
            "ZeroDivisionError",
        ),
    ],
)
def test_an_error_on_one_rank_ends_all(tmp_path, on_the_second_rank, message):
    script = f"""{SILICON}
if world.rank == 1:
    {on_the_second_rank}
pbcscf.run_scf(atoms, **options | dict(kmesh=(3, 3, 3)))
"""
    done = launch(tmp_path, "-c", script)
    assert done.returncode != 0 and message in done.stderr


def test_each_rank_can_run_a_job_of_its_own(tmp_path, monkeypatch):
    monkeypatch.setenv("PBCSCF_MPI", "0")
    script = f"""import os{SILICON}
atoms.positions[1, 0] += 0.1 * int(os.environ["PMI_RANK"])
pbcscf.write_json(os.environ["PMI_RANK"] + ".json", pbcscf.run_scf(atoms, **options))
"""
    assert launch(tmp_path, "-c", script).returncode == 0
    ideal, moved = (json.loads((tmp_path / f"{rank}.json").read_text())["energy_hartree"] for rank in (0, 1))
    assert abs(moved - ideal) > 1e-5


def test_a_launcher_without_mpi4py_is_refused(tmp_path, monkeypatch):
    script = "import sys; sys.modules['mpi4py'] = None\nfrom pbcscf.cli import main; sys.exit(main(sys.argv[1:]))"
    done = launch(tmp_path, "-c", script, "run", STRUCTURES / "Si.cif", *SMALL.split())
    assert done.returncode == 2 and "Install the mpi extra" in done.stderr and "Traceback" not in done.stderr


def test_ranks_cannot_take_a_frequency_each_nor_hand_on_their_share(tmp_path):
    script = f"""import ase.parallel, pickle{SILICON}
ground = pbcscf.run_scf(atoms, **options)
pickle.dump(ground, open(f"{{world.rank}}.state", "wb"))
pbcscf.run_response(ground, omega=0.5 + world.rank)
"""
    done = launch(tmp_path, "-c", script)
    assert done.returncode != 0 and "different structures or options" in done.stderr and "Warning" not in done.stderr
    with pytest.raises(InputError, match="made on 2 MPI rank"):
        run_response(pickle.loads((tmp_path / "0.state").read_bytes()))


def test_a_slow_disk_does_not_lose_the_last_state(tmp_path):
    script = "import os, sys, time; os.fsync = lambda _: time.sleep(4)\nfrom pbcscf.cli import main; sys.exit(main())"
    words = f"{SMALL} --max-cycles 2 --json last.json".split()
    assert launch(tmp_path, "-c", script, "run", STRUCTURES / "Si.cif", *words).returncode == 3
    assert not json.loads((tmp_path / "last.json").read_text())["converged"]


def test_ranks_refine_the_basis_of_a_conventional_cell_alike(tmp_path):
    Atoms("H2", [(0, 0, 0), (0, 0, 0.74)], cell=[2.6, 2.6, 3.2], pbc=True).repeat((2, 1, 1)).write(tmp_path / "in.xyz")
    words = ["run", str(tmp_path / "in.xyz"), "--xc", "lda", "--precision", "1e-3", "--response", "alpha", "--forces"]
    assert main([*words, "--json", str(tmp_path / "serial.json")]) == 0
    done = launch(tmp_path, "-m", "pbcscf", *words, "--json", "ranks.json", "--cube", "field-z", "field.cube")
    assert done.returncode == 0 and (tmp_path / "field.cube").exists(), done.stderr
    serial, parallel = (json.loads((tmp_path / name).read_text()) for name in ("serial.json", "ranks.json"))
    assert parallel["settings"] == serial["settings"] and serial["settings"]["basis_completion"] in (
        "light",
        "standard",
    )
    for key in ("alpha_au", "forces_ev_per_angstrom"):
        assert parallel[key] == pytest.approx(np.array(serial[key]), abs=1e-5)
    assert parallel["basis_error"] == pytest.approx(serial["basis_error"], abs=1e-6)


@pytest.mark.slow
def test_ranks_agree_on_the_spin_warning_the_last_resort_and_a_path(tmp_path):
    script = """
import logging, numpy as np, pbcscf
from ase import Atoms
from ase.parallel import world
logging.basicConfig(level=logging.INFO if world.rank == 0 else logging.CRITICAL)
options = dict(xc="lda", basis="gth-szv", kmesh=(6, 1, 1), precision=1e-3)
chain = Atoms("H2", [(0, 0, 0), (3.6, 0, 0)], cell=[7.4, 4, 4], pbc=True)
energies = [pbcscf.run_scf(chain, **options).energy]
chain.set_initial_magnetic_moments([1, -1])
chain.calc = pbcscf.PBCSCF(**options)
for step in (0, 0.01, 0.01, 0.01, 0.3):
    chain.positions[1, 0] -= step
    energies.append(chain.get_potential_energy())
from pbcscf.solvers import auto
auto._PATIENCE, options["scf_tolerance"] = 0, 1e-7
energies.append(pbcscf.run_scf(chain, **options).energy)
energies.append(pbcscf.run_scf(chain, **options, smearing=("fermi-dirac", 0.5)).energy)
np.savetxt(f"{world.size}-{world.rank}.txt", energies)
"""
    for ranks in (1, 2):
        done = launch(tmp_path, "-c", script, ranks=ranks)
        assert done.returncode == 0, done.stderr
        assert all(words in done.stderr for words in ("A magnetic state lies", "afresh", "direct minimisation"))
    serial, *others = (np.loadtxt(tmp_path / f"{name}.txt") for name in ("1-0", "2-0", "2-1"))
    assert others == [pytest.approx(serial, abs=1e-7)] * 2
