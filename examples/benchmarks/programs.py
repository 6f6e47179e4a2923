"""One case as a job for pbcscf and for each peer. A peer that is not installed gives None."""

import io
import json
import os
import re
import shutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.units import Bohr, kB
from pyscf.pbc.gto import pseudo
from timing import Job

CORES = len(os.sched_getaffinity(0))
_HERE = Path(__file__).resolve().parent
_VALENCE = {"N": 5, "O": 6, "Mg": 10, "Al": 3, "Si": 4, "P": 5}


@dataclass(frozen=True)
class Case:
    name: str
    atoms: Atoms
    kmesh: tuple[int, int, int]
    xc: str = "lda"
    basis: str = "gth-dzvp"
    smearing: float = 0.0
    """Fermi-Dirac, in eV."""

    @property
    def xyz(self) -> str:
        text, atoms = io.StringIO(), self.atoms
        Atoms(atoms.symbols, atoms.positions, cell=atoms.cell, pbc=atoms.pbc).write(text, format="extxyz")
        return text.getvalue()


def _line(*values: object) -> str:
    return " ".join(str(value) for part in values for value in np.ravel(part))


def _found(pattern: str, path: Path) -> float:
    return float(re.findall(pattern, path.read_text())[-1])


def _tensors(diagonal: Sequence[float], d: np.ndarray) -> dict[str, float]:
    values = {f"ε_{axis}": value for axis, value in zip("xyz", diagonal, strict=True)}
    values |= {"largest d": np.abs(d).max(), "norm of d": np.linalg.norm(d)}
    return {name: round(float(value), 4) for name, value in values.items()}


def _our_result(folder: Path) -> dict[str, float]:
    result = json.loads((folder / "result.json").read_text())
    values = {"energy": result["free_energy_hartree"], "cycles": result["scf_cycles"]}
    values |= {"ε": round(result["epsilon"][0][0], 4)} if "epsilon" in result else {}
    values |= {"γ": round(result["gamma_au"][0][0][0][0])} if "gamma_au" in result else {}
    return values | ({"d36": round(result["d_pm_per_v"][0][1][2], 2)} if "d_pm_per_v" in result else {})


def ours(case: Case, options: str = "", ranks: int = 0) -> Job:
    """With `ranks`, one core for each; else threads on all cores."""
    words = f"run cell.xyz --json result.json --xc {case.xc} --kmesh {_line(case.kmesh)} {options}".split()
    words += ["--basis", case.basis] + ["--smearing", "fermi-dirac", str(case.smearing)] * bool(case.smearing)
    words += ["--no-basis-error"] * ("--response" in words or "--omega" in words)  # no peer estimates it
    launcher = [our_launcher() or "", "-n", str(ranks)] if ranks > 1 else []
    label = f"pbcscf {case.name} {options}" + f" on {ranks} rank(s)" * bool(ranks)
    one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} if ranks else {}
    return Job(
        label, {"cell.xyz": case.xyz}, [[*launcher, sys.executable, "-m", "pbcscf", *words]], _our_result, one_thread
    )


def ours_unaided(case: Case, command: str, options: str, cif: Path | None = None) -> Job:
    """With the basis left to the program, and with its estimates of the errors."""
    name, text = (cif.name, cif.read_text()) if cif else ("cell.xyz", case.xyz)
    words = f"{command} {name} --json result.json --xc {case.xc} {options}".split()

    def result(folder: Path) -> dict[str, float]:
        found = json.loads((folder / "result.json").read_text())
        modes = {"LO": round(found["lo_frequencies_per_cm"][0][-1], 1)} if command == "vibrations" else {}
        errors = {f"basis error of {name}": round(error, 4) for name, error in found.get("basis_error", {}).items()}
        errors |= {
            f"exchange error of {name}": round(error, 4) for name, error in found.get("exchange_error", {}).items()
        }
        errors |= {f"mesh error of {name}": round(error, 4) for name, error in found.get("kmesh_error", {}).items()}
        return _tensors(np.diag(found["epsilon"]), found.get("d_pm_per_v", 0)) | modes | errors

    label = f"pbcscf {command} {case.name} {options}"
    return Job(label, {name: text}, [[sys.executable, "-m", "pbcscf", *words]], result)


def our_launcher() -> str | None:
    return shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


def pyscf(case: Case, setting: str, limit: float) -> Job:
    """It is stopped after `limit` seconds."""
    xc = "lda,vwn5" if case.xc == "lda" else case.xc
    command = [sys.executable, str(_HERE / "pyscf_peer.py"), xc, case.basis, str(case.kmesh[0]), setting, str(limit)]

    def result(folder: Path) -> dict[str, float]:
        return dict(json.loads((folder / "result.json").read_text()))

    return Job(f"PySCF {case.name}, {setting}", {"cell.xyz": case.xyz}, [command], result)


def under_mpi(*commands: str) -> tuple[list[list[str]], dict[str, str]] | None:
    """One rank for each core, under the launcher that was installed with the program."""
    if not (program := shutil.which(commands[0].split()[0])):
        return None
    launcher = shutil.which("mpirun", path=str(Path(program).parent)) or "mpirun"
    environment = {"OMP_NUM_THREADS": "1", "OMPI_MCA_btl": "self,vader", "OMPI_MCA_oob_tcp_if_include": "lo"}
    environment["OMPI_MCA_rmaps_base_oversubscribe"] = "1"  # a container may report fewer slots than it has cores
    if os.geteuid() == 0:
        environment |= dict.fromkeys(("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"), "1")
    if "avx512f" in Path("/proc/cpuinfo").read_text():
        environment["OPENBLAS_CORETYPE"] = "SkylakeX"  # else an older OpenBLAS takes its slowest kernels
    return [[launcher, "-n", str(CORES), *command.split()] for command in commands], environment


def _section(name: str, *lines: str) -> str:
    return "\n".join([f"&{name}", *filter(None, lines), "&END"])


def cp2k(case: Case, cutoff: int) -> Job | None:
    """The same basis, potential and k points; `cutoff` is that of the density, in Ry."""
    if not (launch := under_mpi("cp2k.popt -i cell.inp")):
        return None
    atoms, is_lda, mesh = case.atoms, case.xc == "lda", np.array(case.kmesh)
    functional = (
        _section("XC_FUNCTIONAL", _section("XALPHA"), _section("VWN")) if is_lda else _section("XC_FUNCTIONAL PBE")
    )
    through_gamma = f"SCHEME MACDONALD {_line(mesh, (1 - mesh % 2) / (2 * mesh))}"
    smearing = _section("SMEAR", "METHOD FERMI_DIRAC", f"ELECTRONIC_TEMPERATURE {case.smearing / kB}")
    scf = _section(
        "SCF",
        "EPS_SCF 1e-5\nMAX_SCF 100",
        f"ADDED_MOS 20\n{smearing}" if case.smearing else "",
        _section("MIXING", "METHOD BROYDEN_MIXING", f"ALPHA {0.4 if case.smearing else 0.8}"),
        _section("PRINT", _section("RESTART OFF")),
    )
    dft = _section(
        "DFT",
        "BASIS_SET_FILE_NAME GTH_BASIS_SETS\nBASIS_SET_FILE_NAME BASIS_MOLOPT\nPOTENTIAL_FILE_NAME GTH_POTENTIALS",
        _section("MGRID", f"CUTOFF {cutoff}", "REL_CUTOFF 50"),
        _section("QS", "EPS_DEFAULT 1e-12"),
        _section("XC", functional),
        _section("KPOINTS", through_gamma, "FULL_GRID T", "PARALLEL_GROUP_SIZE 1") if mesh.prod() > 1 else "",
        scf,
    )
    basis, family = "DZVP-GTH" if case.basis == "gth-dzvp" else case.basis, "PADE" if is_lda else "PBE"
    subsystem = _section(
        "SUBSYS",
        _section("CELL", *map(_line, "ABC", atoms.cell[:])),
        _section("COORD", *map(_line, atoms.symbols, atoms.positions)),
        *(
            _section(f"KIND {s}", f"BASIS_SET {basis}", f"POTENTIAL GTH-{family}-q{_VALENCE[s]}")
            for s in set(atoms.symbols)
        ),
    )
    text = f"{_section('GLOBAL', 'PRINT_LEVEL LOW')}\n{_section('FORCE_EVAL', dft, subsystem)}\n"

    def result(folder: Path) -> dict[str, float]:
        log = folder / "log"
        return {"energy": _found(r"ENERGY\|.* (\S+)", log), "cycles": _found(r"SCF run converged in +(\d+)", log)}

    return Job(f"CP2K {case.name}", {"cell.inp": text}, launch[0], result, launch[1])


def _gth_file(symbol: str, number: int) -> str:
    """The same LDA potential, in the format that Quantum ESPRESSO reads."""
    electrons, radius, count, coefficients, _, *channels = pseudo.load("gth-pade", symbol)
    lines = ["GTH", f"{number} {sum(electrons)} 0", f"10 1 {len(channels) - 1} 0 2001 0"]
    lines += [_line(radius, count, coefficients), str(len(channels))]
    for l, (radius, count, coupling) in enumerate(channels):
        rows = [_line(row[i:]) for i, row in enumerate(coupling)]
        lines += [
            f"{radius} {count} {rows[0]}",
            *rows[1:],
            *(_line([0.0] * (count - i)) for i in range(count * (l > 0))),
        ]
    return "\n".join(lines) + "\n"


def quantum_espresso(case: Case) -> Job | None:
    """The SCF and ε of an element with the diamond structure, with plane waves to 30 Ry."""
    if not (launch := under_mpi(f"pw.x -nk {CORES} -in scf.in", f"ph.x -nk {CORES} -in field.in")):
        return None
    symbol, side = case.atoms.symbols[0], case.atoms.cell.lengths()[0] * 2**0.5 / Bohr
    scf = [
        "&control\npseudo_dir = '.'\n/",
        f"&system\nibrav = 2, celldm(1) = {side}, nat = 2, ntyp = 1, ecutwfc = 30\n/",
        "&electrons\nconv_thr = 2e-10\n/",
        f"ATOMIC_SPECIES\n{symbol} 1 ion.gth",
        f"ATOMIC_POSITIONS alat\n{symbol} 0 0 0\n{symbol} 0.25 0.25 0.25",
        f"K_POINTS automatic\n{_line(case.kmesh)} 0 0 0\n",
    ]
    field = "field\n&inputph\nepsil = .true., trans = .false., zeu = .false., tr2_ph = 1e-12\n/\n0 0 0\n"
    files = {"scf.in": "\n".join(scf), "field.in": field, "ion.gth": _gth_file(symbol, case.atoms.numbers[0])}

    def result(folder: Path) -> dict[str, float]:
        epsilon = _found(r"Dielectric constant in cartesian axis\s+\( +(\S+)", folder / "log")
        return {"energy": _found(r"! +total energy += +(\S+)", folder / "log") / 2, "ε": round(epsilon, 4)}

    return Job(f"Quantum ESPRESSO {case.name}", files, launch[0], result, launch[1])


def abinit(case: Case, with_modes: bool = False) -> Job | None:
    """The SCF, ε and χ⁽²⁾, with our potentials and 30 Ry. With N or O it is PseudoDojo's and 72 Ry, as users take."""
    if not (launch := under_mpi("abinit cell.abi")):
        return None
    atoms, prefix = case.atoms, Path(launch[0][0][0]).parents[1]
    numbers, kinds = np.unique(atoms.numbers, return_inverse=True)
    is_hard, symbols = numbers[0] < 10, [chemical_symbols[number] for number in numbers]
    names = [
        f"{s}.psp8" if is_hard else f"{n}{s.lower()}.{_VALENCE[s]}.hgh" for n, s in zip(numbers, symbols, strict=True)
    ]
    places = [os.environ.get("ABI_PSPDIR", prefix / "share" / "abinit"), prefix / "share" / "doc"]
    found = [p.parent for place in places for p in Path(place).rglob(names[0]) if p.with_name(names[1]).exists()]
    if not (found := [folder for folder in found if not is_hard or folder.name.endswith("pw_standard_psp8")]):
        return None
    datasets = [
        "kptopt# 1 tolvrs# 1e-12",  # the ground state
        "getwfk# 1 getden# 1 iscf# -2 tolwfr# 1e-20",  # its orbitals on half the zone
        "getwfk# 2 getden# 1 iscf# -3 rfelfd# 2 rfdir# 1 1 1 tolwfr# 1e-16",  # d/dk
        "getwfk# 2 getddk# 3 rfelfd# 3 rfdir# 1 1 1 tolvrs# 1e-10 prepanl# 1 prtden# 1",  # the field
        "getwfk# 2 getden# 1 get1wf# 4 get1den# 4 optdriver# 5 "
        + " ".join(f"d3e_pert{n}_elfd# 1 d3e_pert{n}_dir# 1 1 1" for n in (1, 2, 3)),
    ]
    if with_modes:  # Born charges, phonons at Γ and Raman tensors
        datasets[3] += f" rfphon# 1 rfatpol# 1 {len(atoms)}"
        datasets[4] += f" d3e_pert1_phon# 1 d3e_pert1_atpol# 1 {len(atoms)}"
    lines = [
        f'pp_dirpath "{found[0]}"\npseudos "{",".join(names)}"',
        f"acell 1 1 1\nrprim {_line(atoms.cell[:] / Bohr)}\nxred {_line(atoms.get_scaled_positions().round(12))}",
        f"natom {len(atoms)} ntypat 2 typat {_line(kinds + 1)} znucl {_line(numbers)} chksymtnons 0 chksymbreak 0",
        f"ecut {36 if is_hard else 15} diemac {4 if is_hard else 9} nband {sum(map(_VALENCE.get, atoms.symbols)) // 2}",
        f"ixc 7 nbdbuf 0 nstep 60 kptopt 2 ngkpt {_line(case.kmesh)} nshiftk 1 shiftk 0 0 0",
        f"ndtset {len(datasets)}",
        *(text.replace("#", str(number)) for number, text in enumerate(datasets, 1)),
    ]

    def result(folder: Path) -> dict[str, float]:
        text = (folder / "cell.abo").read_text()
        diagonal = re.findall(r"^ +(\d) +\d+ +\1 +\d+ +(\S+)", text.partition("Dielectric tensor, in cart")[2], re.M)
        d = re.findall(r"^ +\d +\d +\d +(\S+)$", text.partition("susceptibility tensor d (pm/V)")[2], re.M)[:27]
        tensors = _tensors([float(value) for _, value in diagonal[:3]], np.array(d, dtype=float))
        highest = r"Phonon frequencies in cm-1 +:\n.*\n- +(\S+)"
        modes = {"LO": round(_found(highest, folder / "cell.abo"), 1)} if with_modes else {}
        return tensors | modes

    return Job(f"ABINIT {case.name}", {"cell.abi": "\n".join(lines) + "\n"}, launch[0], result, launch[1])


def gpaw(case: Case) -> Job | None:
    """The energy and the forces in GPAW's LCAO mode, with its dzp basis and its usual grid of 0.2 Å."""
    script = f"""
from ase.io import read
from gpaw import GPAW, FermiDirac

atoms = read("cell.xyz")
mesh, smearing = dict(size={case.kmesh}, gamma=True), FermiDirac({case.smearing or 0.01})
atoms.calc = GPAW(mode="lcao", basis="dzp", h=0.2, xc="{case.xc.upper()}", kpts=mesh, occupations=smearing, txt="out")
atoms.get_forces()
"""
    if not (launch := under_mpi("gpaw python job.py")):
        return None

    def result(folder: Path) -> dict[str, float]:
        return {"cycles": _found(r"iter: +(\d+)", folder / "out")}

    return Job(f"GPAW {case.name}", {"cell.xyz": case.xyz, "job.py": script}, launch[0], result, launch[1])
