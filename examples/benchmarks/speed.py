"""Times whole processes of pbcscf beside PySCF, and prints ratios and peak memory. Run it on an idle machine.

    python examples/benchmarks/speed.py [GROUP ...]

The groups are scf, response, hybrid, all-electron, diamond and relaxation. Timings of pbcscf are medians of three.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from ase.build import bulk
from ase.optimize import BFGS

from pbcscf import PBCSCF

HERE = Path(__file__).resolve().parent
CARBON_BASIS = HERE.parent.parent / "tests" / "oracles" / "diamond-carbon.nw"
CRYSTALS = {"Si": bulk("Si", a=5.43), "MgO": bulk("MgO", "rocksalt", a=4.2684435), "diamond": bulk("C", a=3.5448112)}


@dataclass
class Timing:
    seconds: float
    gigabytes: float
    energy: float | None
    """None if the run was stopped at its time limit."""


def measure(label: str, crystal: str, command: list[str], repeats: int = 1) -> Timing:
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        CRYSTALS[crystal].write(Path(folder) / "crystal.cif")
        for _ in range(repeats):
            started = time.perf_counter()
            process = subprocess.Popen([sys.executable, *command], cwd=folder, stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                sys.exit(f"{label} failed")
            runs.append((time.perf_counter() - started, usage.ru_maxrss / 1e6))
        energy = json.loads((Path(folder) / "result.json").read_text())["energy_hartree"]
    timing = Timing(statistics.median(run[0] for run in runs), max(run[1] for run in runs), energy)
    outcome = "stopped unfinished" if energy is None else f"{energy:.7f} Ha"
    print(f"  {label:58}{timing.seconds:8.2f} s{timing.gigabytes:7.2f} GB  {outcome}", flush=True)
    return timing


def ours(crystal: str, xc: str, basis: str, size: int, response: str = "", repeats: int = 3) -> Timing:
    options = [
        "--xc",
        xc,
        "--basis",
        basis,
        "--kmesh",
        *[str(size)] * 3,
        *(["--response", response] if response else []),
    ]
    command = ["-m", "pbcscf", "run", "crystal.cif", "--json", "result.json", *options]
    return measure(f"pbcscf {crystal} {xc} {size}³ {response}", crystal, command, repeats)


def pyscf(crystal: str, xc: str, basis: str, size: int, settings: list[str], limit: float = 3600) -> float:
    """The time of the best setting. Each one is stopped when it can no longer win."""
    for setting in settings:
        command = [str(HERE / "pyscf_peer.py"), xc, basis, str(size), setting, str(limit)]
        limit = min(limit, measure(f"PySCF {crystal} {xc} {size}³, {setting}", crystal, command).seconds)
    return limit


def ratio(name: str, value: float) -> None:
    print(f"{name}: {value:.2f}\n", flush=True)


def scf() -> None:
    peer = pyscf("Si", "lda,vwn5", "gth-dzvp", 4, ["multigrid", "symmetry", "fitted+symmetry"])
    ratio("Si 4³ SCF, PySCF / pbcscf", peer / ours("Si", "lda", "gth-dzvp", 4).seconds)


def response() -> None:
    coarse, dense = (ours("Si", "lda", "gth-dzvp", size, "alpha") for size in (8, 16))
    ratio("SCF and ε, 16³ / 8³", dense.seconds / coarse.seconds)
    ratio("16³, up to γ / α alone", ours("Si", "lda", "gth-dzvp", 16, "gamma").seconds / dense.seconds)
    ours("Si", "lda", "gth-dzvp", 24, "gamma", repeats=1)


def hybrid() -> None:
    coarse, dense = (ours("Si", "pbe0", "DZVP-MOLOPT-SR-GTH", size, repeats=1) for size in (4, 8))
    ratio("Si PBE0, 8³ / 4³", dense.seconds / coarse.seconds)
    peer = pyscf("Si", "pbe0", "DZVP-MOLOPT-SR-GTH", 4, ["fitted+symmetry"], limit=15 * coarse.seconds)
    ratio("Si PBE0 4³, PySCF / pbcscf (a lower bound if PySCF was stopped)", peer / coarse.seconds)


def all_electron() -> None:
    coarse, dense = (ours("MgO", "pbe", "pob-dzvp-rev2", size) for size in (4, 8))
    ratio("MgO PBE, 8³ / 4³", dense.seconds / coarse.seconds)
    ratio("MgO PBE 4³, PySCF / pbcscf", pyscf("MgO", "pbe", "pob-dzvp-rev2", 4, ["fitted+symmetry"]) / coarse.seconds)


def diamond() -> None:
    ours("diamond", "b3lyp5", str(CARBON_BASIS), 12, "gamma", repeats=1)


def relaxation() -> None:
    """Within one process, as a relaxation is."""
    atoms = bulk("Si", a=5.43, cubic=True)
    atoms.rattle(0.05)
    atoms.calc, cycles = PBCSCF(xc="pbe", kmesh=(2, 2, 2)), []
    started = time.perf_counter()
    atoms.get_potential_energy()
    solved = time.perf_counter()
    atoms.get_properties(["forces", "stress"])
    ratio("8 rattled Si atoms, forces and stress / SCF", (time.perf_counter() - solved) / (solved - started))
    for _ in BFGS(atoms, logfile=None).irun(fmax=0.002):
        cycles.append(atoms.calc.ground.cycles)
    print("SCF cycles at each step:", *cycles)


GROUPS = {
    "scf": scf,
    "response": response,
    "hybrid": hybrid,
    "all-electron": all_electron,
    "diamond": diamond,
    "relaxation": relaxation,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - GROUPS.keys():
        sys.exit(f"Unknown group {unknown.pop()}.\n{__doc__}")
    for group in sys.argv[1:] or GROUPS:
        GROUPS[group]()
