"""ε∞ and d with no options, beside plane waves; and how well the basis error of a small basis is estimated.

    python basis_limit.py REFERENCE.json --results FILE [--plain] [--earlier FOLDER] [--plot FILE]

The reference is a JSON list of crystals with the keys name, id, symbols, cellpar, scaled_positions and epsilon (its
eigenvalues), and optionally d_norm_pm_per_v (the root of the sum of all d_ijk²). Each finished run is added to the
results file, so the same line goes on where it was stopped.
"""

import argparse
import json
import statistics
import sys
from pathlib import Path

import numpy as np
from ase import Atoms
from timing import Job, measure

PLAIN = "DZVP-MOLOPT-SR-GTH"
# The command, with the seconds since the start before each line of its log.
STAMPED = """
import logging, sys
from pbcscf.cli import main
stamps = logging.FileHandler("stamps", encoding="utf-8")
stamps.setFormatter(logging.Formatter("%(relativeCreated)d %(message)r"))
logging.getLogger("pbcscf").addHandler(stamps)
sys.exit(main())
"""


def outcome(folder: Path) -> dict[str, float]:
    result, lines = json.loads((folder / "out.json").read_text()), (folder / "stamps").read_text("utf-8").splitlines()
    found = {f"epsilon{i}": float(value) for i, value in enumerate(np.linalg.eigvalsh(result["epsilon"]))}
    if "d_pm_per_v" in result:
        found["d"] = float(np.linalg.norm(result["d_pm_per_v"]))
    for kind in ("kmesh", "basis"):
        found |= {f"{kind}_{name}": error for name, error in result.get(f"{kind}_error", {}).items()}
    found["level"] = ["none", "light", "standard", "tight"].index(result["settings"].get("basis_completion") or "none")
    found["kpoints"] = float(np.prod(result["settings"]["kmesh"]))
    found["warnings"] = sum("leaves an error" in line or "not converged" in line for line in lines)
    stamps = [int(line.split()[0]) for line in lines if line.split()[1] != "'"]  # progress lines are indented
    starts = [int(line.split()[0]) for line in lines if "error of the basis" in line]
    found["estimate_seconds"] = sum(min(s for s in stamps if s > start) - start for start in starts) / 1000
    return found


def job_for(crystal: dict, variant: str, arguments: argparse.Namespace) -> Job:
    atoms = Atoms(crystal["symbols"].split(), scaled_positions=crystal["scaled_positions"], cell=crystal["cellpar"])
    header = f'Lattice="{" ".join(map(str, atoms.cell.array.ravel()))}" pbc="T T T"'
    rows = [f"{symbol} {x} {y} {z}" for symbol, (x, y, z) in zip(atoms.symbols, atoms.positions, strict=True)]
    has_d = "d_norm_pm_per_v" in crystal
    words = ["run", "in.xyz", "--json", "out.json", "--response", "beta" if has_d else "alpha"]
    words += ["--xc", arguments.xc or ("lda" if has_d else "pbesol")] + ["--basis", PLAIN] * (variant == "plain")
    words += ["--memory", arguments.memory] if arguments.memory else []
    return Job(
        f"{crystal['name']} ({crystal['id']}), {variant}",
        {"in.xyz": "\n".join([str(len(atoms)), header, *rows, ""])},
        [[sys.executable, "-c", STAMPED, *words]],
        outcome,
        {"PYTHONPATH": str(arguments.earlier.resolve())} if variant == "earlier" else {},
    )


def epsilon_of(run: dict) -> np.ndarray:
    return np.array([run[f"epsilon{i}"] for i in range(3)])


def worst_epsilon_error(run: dict, crystal: dict) -> float:
    return float(max(epsilon_of(run) / crystal["epsilon"] - 1, key=abs))


def share(flags: list[bool]) -> str:
    return f"{sum(flags)} of {len(flags)}"


def summarise(crystals: list[dict], runs: dict[tuple[str, str], dict]) -> None:
    def of(variant: str) -> list[tuple[dict, dict]]:
        return [(runs[c["id"], variant], c) for c in crystals if (c["id"], variant) in runs]

    print(f"\n{'':12}{'level':>6}{'ε / %':>8}{'d / %':>8}{'seconds':>9}{'GB':>6}")
    for run, crystal in of("default"):
        d = f"{100 * (run['d'] / crystal['d_norm_pm_per_v'] - 1):8.1f}" if "d" in run else " " * 8
        costs = f"{run['seconds']:9.1f}{run['gigabytes']:6.1f}" + "  warned" * bool(run["warnings"])
        print(f"{crystal['name']:12}{run['level']:6.0f}{100 * worst_epsilon_error(run, crystal):8.2f}{d}{costs}")
    for variant in ("default", "plain", "earlier"):
        if errors := [abs(worst_epsilon_error(*pair)) for pair in of(variant)]:
            within = share([error < 0.025 for error in errors])
            print(
                f"{variant}: the worst eigenvalue of ε, median {statistics.median(errors):.2%}; {within} within 2.5 %"
            )
        if ds := [(run["d"], crystal["d_norm_pm_per_v"]) for run, crystal in of(variant) if "d" in run]:
            within = share([abs(ours - theirs) < max(0.12 * theirs, 0.3) for ours, theirs in ds])
            median = statistics.median(abs(ours / theirs - 1) for ours, theirs in ds)
            print(f"{variant}: the norm of d, median {median:.1%}; {within} within 12 % or 0.3 pm/V")
    summarise_the_estimate(of("plain"))
    if both := [(run["seconds"], runs[c["id"], "default"]["seconds"]) for run, c in of("earlier")]:
        earlier, now = (statistics.median(times) for times in zip(*both, strict=True))
        ratio = statistics.median(b / a for a, b in both)
        print(f"The median run: {now:.1f} s, and {earlier:.1f} s earlier. The median of the ratios: {ratio:.2f}")


def summarise_the_estimate(plain: list[tuple[dict, dict]]) -> None:
    for name in ("alpha", "beta"):
        ratios = {}
        for run, crystal in (pair for pair in plain if f"basis_{name}" in pair[0]):
            ours, theirs = epsilon_of(run) - 1, np.subtract(crystal["epsilon"], 1)
            if name == "beta":
                ours, theirs = run["d"], crystal["d_norm_pm_per_v"]
            if (true := np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)) > 0.03:
                ratios[crystal["name"]] = run[f"basis_{name}"] / true
        if ratios:
            others = ", ".join(f"{label} {ratio:.2f}" for label, ratio in ratios.items() if not 0.5 <= ratio <= 2)
            within = share([0.5 <= ratio <= 2 for ratio in ratios.values()])
            print(f"The estimate for {name} is within a factor of 2 in {within} whose error exceeds 3 %. Not: {others}")
    rests = [(run["estimate_seconds"], run["seconds"] - run["estimate_seconds"]) for run, _ in plain]
    if added := [estimate / rest for estimate, rest in rests if rest > 10]:
        print(f"It adds {min(added):.0%} to {max(added):.0%} to the {len(added)} runs of more than 10 s.")


def draw(path: Path, crystals: list[dict], runs: dict[tuple[str, str], dict]) -> None:
    from matplotlib.figure import Figure

    has_d = "d_norm_pm_per_v" in crystals[0]
    key, symbol, band = ("d_norm_pm_per_v", "the norm of d", 12) if has_d else ("epsilon", "ε∞", 2.5)
    crystals = sorted((c for c in crystals if (c["id"], "default") in runs), key=lambda c: np.mean(c[key]))
    figure = Figure(figsize=(10, 4), layout="constrained")
    axes = figure.subplots()
    axes.axhspan(-band, band, color="0.92", label=f"±{band} %")
    axes.axhline(0, color="0.5", linewidth=0.6)
    for variant, label, style in (("plain", PLAIN, "xC1"), ("default", "no options", "oC0")):
        found = [(x, runs[c["id"], variant], c) for x, c in enumerate(crystals) if (c["id"], variant) in runs]
        errors = [run["d"] / c[key] - 1 if has_d else worst_epsilon_error(run, c) for _, run, c in found]
        if found:
            axes.plot([x for x, *_ in found], 100 * np.array(errors), style, label=label)
    axes.set_xticks(range(len(crystals)), [c["name"] for c in crystals], rotation=90)
    axes.set(ylabel=f"{symbol}, less that of plane waves / %", xlabel=f"by rising {symbol}")
    axes.legend(ncols=3)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("reference", type=Path)
    parser.add_argument("--results", type=Path, required=True, help="one line of JSON for each finished run")
    parser.add_argument("--plain", action="store_true", help="also run with the small basis DZVP-MOLOPT-SR-GTH named")
    parser.add_argument("--earlier", type=Path, help="also run the pbcscf in this folder, for its time")
    parser.add_argument("--xc", help="the reference's functional (default: lda if it has d, else pbesol)")
    parser.add_argument("--only", nargs="*", metavar="NAME", help="run no other crystals")
    parser.add_argument("--most-atoms", type=int, default=16)
    parser.add_argument("--memory", metavar="GB")
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()

    crystals = json.loads(arguments.reference.read_text())
    arguments.results.touch()
    runs = {(run["id"], run["variant"]): run for run in map(json.loads, arguments.results.read_text().splitlines())}
    variants = ["default"] + ["plain"] * arguments.plain + ["earlier"] * bool(arguments.earlier)
    for crystal in crystals:
        is_small = len(crystal["scaled_positions"]) <= arguments.most_atoms
        if is_small if arguments.only is None else crystal["name"] in arguments.only:
            for variant in (variant for variant in variants if (crystal["id"], variant) not in runs):
                (timing,) = measure(job_for(crystal, variant, arguments), repeats=1)
                run = {
                    "id": crystal["id"],
                    "variant": variant,
                    "seconds": timing.seconds,
                    "gigabytes": timing.gigabytes,
                }
                runs[crystal["id"], variant] = run | timing.result
                with arguments.results.open("a") as file:
                    print(json.dumps(run | timing.result), file=file)
    summarise(crystals, runs)
    if arguments.plot:
        draw(arguments.plot, crystals, runs)


if __name__ == "__main__":
    main()
