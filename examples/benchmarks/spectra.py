"""pbcscf spectrum beside ABINIT's optic, for ε(ω) and χ⁽²⁾(ω); and beside GPAW, for the shift current.

    python spectra.py [AlP] [GaAs] [shift-AlP] [shift-MoS2] --folder FOLDER [--plot FILE]

All use the LDA and one broadening. ABINIT has our potentials, and a mesh with four shifts. Its χ⁽²⁾ needs k and −k.
Each peer's curves and time are kept in the folder, so the same line goes on where it was stopped. --gpaw names GPAW's
Python. GPAW's shift current has the other sign, and its σ lacks the 2 of j = 2σ E(ω) E(−ω), so it is divided by −2.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk, mx2
from ase.units import Bohr, Hartree
from programs import Case, under_mpi
from timing import Job, measure

BROADENING, TOP = 0.15, 7.0  # in eV
VALENCE = {"Al": 3, "P": 5, "Ga": 3, "As": 5}
ALP, GAAS = bulk("AlP", "zincblende", a=5.45), bulk("GaAs", "zincblende", a=5.653)
CASES = {
    "AlP": Case("AlP", ALP, (16, 16, 16)),
    "GaAs": Case("GaAs", GAAS, (16, 16, 16)),
    "shift-AlP": Case("AlP", ALP, (24, 24, 24)),
    "shift-MoS2": Case("MoS2", mx2("MoS2", a=3.16, thickness=3.13, vacuum=5), (30, 30, 1)),
}
GPAW_JOB = """
import numpy as np
from ase.io import read
from gpaw import GPAW, PW
from gpaw.nlopt.matrixel import make_nlodata
from gpaw.nlopt.shift import get_shift

atoms = read("cell.xyz")
atoms.pbc = True
coarse, fine = ({{"size": size, "gamma": True}} for size in ({coarse}, {fine}))
atoms.calc = GPAW(mode=PW(350), xc="LDA", kpts=coarse, txt="scf.txt")
atoms.get_potential_energy()
listing = GPAW(mode=PW(100), kpts=fine, txt=None)
listing.initialize(atoms)
points, weights = listing.get_ibz_k_points(), listing.get_k_point_weights()
converged = {{"bands": {bands}, "eigenstates": 1e-6}}
bands = atoms.calc.fixed_density(kpts=points, symmetry="off", nbands={bands} + 8, convergence=converged, txt="k.txt")
data = make_nlodata(bands, nf={bands})
data.w_sk *= weights * len(weights)
omega = np.arange(0, {top}, 0.02)
# The irreducible points give the tensor's average over the group.
curve = sum(share * get_shift(data, omega, {broadening}, name, Etol=5e-3)[1] for name, share in {shares}.items())
np.savetxt("shift.txt", np.transpose([omega, -curve / 2 * 1e6 * {thickness}]))
"""


def saving(folder: Path, name: str, curves: dict[str, np.ndarray]) -> dict[str, float]:
    np.savez(folder / f"{name}.npz", **curves)
    return {"frequencies": len(curves["omega"])}


def ours(name: str, folder: Path) -> Job:
    case, is_shift = CASES[name], name.startswith("shift")
    words = [sys.executable, "-m", "pbcscf", "spectrum", "cell.xyz", "--xc", "lda", "--response", "beta"]
    words += ["--omega", f"0:{TOP}:0.02", "--broadening", str(BROADENING), "--json", "out.json"]
    if not is_shift:
        words += ["--pseudo", *(f"{symbol}=gth-pade-q{VALENCE[symbol]}" for symbol in case.atoms.symbols)]

    def result(work: Path) -> dict[str, float]:
        from pbcscf import read_result

        found = read_result(work / "out.json")
        if not case.atoms.pbc.all():
            curves = {"shift": found.sheet_shift_current_ua_nm_per_v2[:, 1, 1, 1]}
        elif is_shift:
            curves = {"shift": found.shift_current_ua_per_v2[:, 0, 1, 2]}
        else:
            curves = {"epsilon": found.epsilon_dynamic[:, 0, 0], "chi2": found.chi2_shg_pm_per_v[:, 0, 1, 2]}
        return saving(folder, f"{name}-pbcscf", curves | {"omega": found.omega_ev})

    return Job(f"pbcscf {name}", {"cell.xyz": case.xyz}, [words], result)


def abinit_input(atoms: Atoms, kmesh: tuple[int, ...]) -> str:
    files = [f"{n}{s.lower()}.{VALENCE[s]}.hgh" for n, s in zip(atoms.numbers, atoms.symbols, strict=True)]
    return f"""pp_dirpath "/usr/share/abinit/psp" pseudos "{",".join(files)}"
acell 1 1 1 rprim {" ".join(map(str, atoms.cell.array.ravel() / Bohr))} xred 0 0 0 0.25 0.25 0.25
natom 2 ntypat 2 typat 1 2 znucl {atoms.numbers[0]} {atoms.numbers[1]} ecut 15 ixc 7 diemac 9 nstep 60
nshiftk 4 shiftk .5 .5 .5 .5 0 0 0 .5 0 0 0 .5
ngkpt {" ".join(map(str, kmesh))} nband 32 prteig 0 prtebands 0 prtgsr 0 ndtset 3
kptopt 4 kptopt1 1 ngkpt1 6 6 6 nband1 4 tolvrs1 1e-12 prtwf1 0
getden2 1 iscf2 -2 tolwfr2 1e-12 nbdbuf2 4
getden3 1 getwfk3 2 optdriver3 8 wfk_task3 "wfk_ddk"
"""


def abinit(name: str, folder: Path) -> Job:
    case = CASES[name]
    optic = "&FILES\n" + "".join(f" ddkfile_{n} = 'cello_DS3_{n}_EVK.nc',\n" for n in (1, 2, 3))
    optic += f""" wfkfile = 'cello_DS2_WFK'
/
&PARAMETERS
 broadening = {BROADENING / Hartree}, domega = {0.02 / Hartree}, maxomega = {TOP / Hartree},
 scissor = 0, tolerance = 0.002, do_antiresonant = .false.
/
&COMPUTATIONS
 num_lin_comp = 1, lin_comp = 11, num_nonlin_comp = 0, num_linel_comp = 0, num_nonlin2_comp = 1, nonlin2_comp = 123
/
"""

    def result(work: Path) -> dict[str, float]:
        blocks = [block.splitlines()[1:] for block in next(work.glob("*linopt.out")).read_text().split("#")]
        linear = [np.loadtxt(lines) for lines in blocks if len(lines) > 100]  # Im ε, Re ε and others
        real, imaginary = (np.loadtxt(next(work.glob(f"*ChiSHGTot{part}.out"))) for part in ("Re", "Im"))
        # By default optic drops the antiresonant terms and doubles the rest. With them it keeps that factor, and its
        # static value is twice that of its default and of ABINIT's own perturbation theory.
        chi2 = np.interp(linear[0][:, 0], real[:, 0], real[:, 2] + 1j * imaginary[:, 2]) / 2
        curves = {"omega": linear[0][:, 0], "epsilon": linear[1][:, 1] + 1j * linear[0][:, 1], "chi2": chi2}
        return saving(folder, f"{name}-peer", curves)

    files = {"cell.abi": abinit_input(case.atoms, case.kmesh), "optic.abi": optic}
    commands, environment = under_mpi("abinit cell.abi", "optic optic.abi") or sys.exit("ABINIT is not installed.")
    return Job(f"ABINIT {name}", files, commands, result, environment)


def gpaw(name: str, folder: Path, python: str) -> Job:
    case = CASES[name]
    if case.atoms.pbc.all():
        own = {"coarse": (8, 8, 8), "bands": 40, "thickness": 1, "shares": dict.fromkeys(("xyz", "yzx", "zxy"), 1 / 3)}
    else:
        own = {"coarse": (9, 9, 1), "bands": 80, "thickness": case.atoms.cell[2, 2] / 10}
        own["shares"] = {"yyy": 0.25, "yxx": -0.25, "xxy": -0.5}
    script = GPAW_JOB.format(fine=case.kmesh, top=TOP, broadening=BROADENING, **own)

    def result(work: Path) -> dict[str, float]:
        omega, shift = np.loadtxt(work / "shift.txt").T
        return saving(folder, f"{name}-peer", {"omega": omega, "shift": shift})

    return Job(f"GPAW {name}", {"cell.xyz": case.xyz, "job.py": script}, [[python, "job.py"]], result)


def curves_of(name: str, folder: Path) -> dict[str, list[tuple[np.ndarray, np.ndarray]]]:
    """Ours and the peer's, by the label of each quantity."""
    both = [np.load(folder / f"{name}-{who}.npz") for who in ("pbcscf", "peer")]
    shift = "shift current / " + ("(µA/V²)" if CASES[name].atoms.pbc.all() else "(µA nm/V²)")
    parts = {"epsilon": ("Im ε", np.imag), "chi2": ("|χ⁽²⁾| / (pm/V)", np.abs), "shift": (shift, np.real)}
    return {label: [(c["omega"], part(c[key])) for c in both] for key, (label, part) in parts.items() if key in both[0]}


def compare(name: str, folder: Path) -> None:
    from scipy.signal import find_peaks

    for label, ((omega, own), (other_omega, other)) in curves_of(name, folder).items():
        other = np.interp(omega, other_omega, other)
        print(f"{name}, {label}: root mean square difference {np.linalg.norm(own - other) / np.linalg.norm(own):.1%}")
        tallest = np.abs(own).max()
        for peak in find_peaks(np.abs(own), height=0.3 * tallest, prominence=0.05 * tallest)[0]:
            near = np.flatnonzero(np.abs(omega - omega[peak]) < 0.2)
            theirs = near[np.abs(other[near]).argmax()]
            print(f"  {own[peak]:9.2f} at {omega[peak]:.2f} eV; peer: {other[theirs]:9.2f} at {omega[theirs]:.2f} eV")


def draw(path: Path, names: list[str], folder: Path) -> None:
    from matplotlib.figure import Figure

    panels = [(name, *panel) for name in names for panel in curves_of(name, folder).items()]
    figure = Figure(figsize=(9, 2.6 * -(-len(panels) // 2)), layout="constrained")
    for number, (name, label, (own, other)) in enumerate(panels, 1):
        axes = figure.add_subplot(-(-len(panels) // 2), 2, number)
        axes.plot(*own, label="pbcscf")
        axes.plot(*other, "--", label="GPAW" if name.startswith("shift") else "ABINIT")
        axes.set(xlabel="photon energy / eV", ylabel=label, title=CASES[name].name)
        axes.legend()
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", default=list(CASES))
    parser.add_argument("--folder", type=Path, required=True)
    parser.add_argument("--gpaw", default=sys.executable, metavar="PYTHON")
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    (folder := arguments.folder.resolve()).mkdir(exist_ok=True)
    for name in arguments.names:
        if not (record := folder / f"{name}-peer.json").exists():
            peer = gpaw(name, folder, arguments.gpaw) if name.startswith("shift") else abinit(name, folder)
            record.write_text(json.dumps(measure(peer, repeats=1)[0].seconds))
        seconds = measure(ours(name, folder), repeats=1)[0].seconds
        print(f"{name}: the peer takes {json.loads(record.read_text()) / seconds:.1f} times as long")
        compare(name, folder)
    if arguments.plot:
        draw(arguments.plot, arguments.names, folder)


if __name__ == "__main__":
    main()
