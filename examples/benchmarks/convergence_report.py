"""The tables and figures of the convergence benchmark."""

import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from systems import GROUPS, HARD, PRODUCTION

VECTORS = ("all-k", "sloshing", "gamma-only")
COLOURS = dict(zip((*VECTORS, "auto", "damping"), ("C0", "C1", "C2", "C3", "0.4"), strict=True))


def cycles(run: dict, order: int = 0) -> int:
    return len(run["histories"][order]) if order < len(run["histories"]) else 0


def marked(run: dict, lowest: float) -> str:
    """The cycles, with † if the run did not converge, and with ↑ if it ended above the lowest energy."""
    return f"{cycles(run)}{'†' if not run['converged'] else '↑' * (run['energy'] > lowest + 1e-7)}"


def speed_ups(results: dict) -> dict[str, dict[str, float]]:
    """The mean over systems of the cycles of damping over those of each solver. A run that failed counts as it ran."""

    def means(runs: list[dict], order: int = 0) -> dict[str, float]:
        runs = [run for run in runs if all(cycles(one, order) for one in run.values())]
        names = [name for name in (*VECTORS, "auto") if name in runs[0]]
        return {
            n: float(np.mean([cycles(run["damping"], order) / cycles(run[n], order) for run in runs])) for n in names
        }

    table = {group: means([results[case.name]["scf"] for case in cases]) for group, cases in GROUPS.items()}
    responses = [result["response"] for result in results.values() if "response" in result]
    table["all 42"] = means([result["scf"] for result in results.values()])
    return table | {"first order": means(responses, 0), "second order": means(responses, 1)}


def tables(results: dict) -> str:
    lines = ["| | " + " | ".join((*VECTORS, "auto")) + " |", "|---" * 5 + "|"]
    for row, ratios in speed_ups(results).items():
        lines.append(
            f"| {row} | " + " | ".join(f"{ratios[n]:.1f}" if n in ratios else "" for n in (*VECTORS, "auto")) + " |"
        )
    lines += [
        "",
        "| system | method | auto | all-k | sloshing | gamma-only | best damping | least damping |",
        "|---" * 8 + "|",
    ]
    for case in (case for cases in GROUPS.values() for case in cases):
        runs = results[case.name]["scf"]
        lowest = min(run["energy"] for run in runs.values() if run["converged"])
        basis = case.basis if isinstance(case.basis, str) else case.basis["default"]
        cells = [marked(runs[name], lowest) for name in ("auto", *VECTORS)]
        cells += [f"{marked(runs[name], lowest)} ({runs[name]['mixing']})" for name in ("damping", "fixed")]
        method = f"{case.xc}, {basis.removesuffix('-MOLOPT-SR-GTH')}"
        lines.append(f"| {case.name} | {method} | {' | '.join(cells)} |")
    failed = [
        f"{name} {n}" for name, r in results.items() for n, run in r.get("response", {}).items() if not run["converged"]
    ]
    return "\n".join([*lines, "", f"Responses that did not converge: {', '.join(failed) or 'none'}."])


def comparison(results: dict, production: dict) -> str:
    """The gain of all-k DIIS and of auto, by how damping is chosen and by the basis."""
    metals = [case.name for case in GROUPS["metals"]]
    rows = {
        "all 42": list(results.values()),
        "the 6 metals": [results[name] for name in metals],
        f"{len(production)} in a small basis": [results[name] for name in production],
        f"the same {len(production)} in DZVP": list(production.values()),
    }
    lines = ["| systems | all-k, best | all-k, least | auto, best | auto, least | cycles of auto |", "|---" * 6 + "|"]
    for label, chosen in rows.items():
        runs = [result["scf"] for result in chosen]
        means = [
            np.mean([cycles(r[d]) / cycles(r[n]) for r in runs])
            for n in ("all-k", "auto")
            for d in ("damping", "fixed")
        ]
        means.append(np.mean([cycles(run["auto"]) for run in runs]))
        lines.append(f"| {label} | {' | '.join(f'{mean:.1f}' for mean in means)} |")
    return "\n".join(lines)


def hard_table(results: dict) -> str:
    """The cycles of each solver, and its mean gain over the best damping. A run that failed counts as it ran."""
    names = ("auto", *VECTORS, "damping")
    lines = ["| system | " + " | ".join(names) + " |", "|---" * 6 + "|"]
    for system, result in results.items():
        runs = result["scf"]
        lowest = min(run["energy"] for run in runs.values() if run["converged"])
        lines.append(f"| {system} | " + " | ".join(marked(runs[name], lowest) for name in names) + " |")
    gains = [np.mean([cycles(r["scf"]["damping"]) / cycles(r["scf"][n]) for r in results.values()]) for n in names[:-1]]
    return "\n".join([*lines, "| gain over damping | " + " | ".join(f"{gain:.1f}" for gain in gains) + " | |"])


def draw_speed_ups(results: dict) -> Figure:
    figure, table = Figure(figsize=(10, 3.4), layout="constrained"), speed_ups(results)
    axes = figure.subplots()
    for offset, name in enumerate((*VECTORS, "auto")):
        heights = [row.get(name, 0) for row in table.values()]
        axes.bar(np.arange(len(table)) + (offset - 1.5) / 5, heights, 0.2, color=COLOURS[name], label=name)
    axes.axhline(1, color="0.4", linewidth=0.8)
    axes.set(
        xticks=range(len(table)),
        xticklabels=[row.replace(" o", "\no") for row in table],
        ylabel="cycles of damping / cycles",
    )
    axes.legend(ncols=2, loc="upper left")
    return figure


def distances(run: dict, order: int, final: float) -> tuple[range, np.ndarray]:
    values = np.array([cycle["value"] for cycle in run["histories"][order]])
    return range(1, len(values) + 1), np.maximum(np.abs(values - final), 1e-12)


def draw_mos2(result: dict) -> Figure:
    figure = Figure(figsize=(9, 3), layout="constrained")
    panels = [("scf", 0, "energy / Ha"), ("response", 0, "mean α / a.u."), ("response", 1, "mean γ / a.u.")]
    for axes, (part, order, label) in zip(figure.subplots(1, 3), panels, strict=True):
        for name in (*VECTORS, "damping"):
            run = result[part][name]
            x, y = distances(run, order, run["histories"][order][-1]["value"])
            axes.semilogy(np.array(x)[y > 1e-12], y[y > 1e-12], ".-", color=COLOURS[name], label=name)
        axes.set(xlabel="cycle", ylabel=f"change still to come in\n{label}")
    figure.axes[0].legend()
    figure.suptitle("One layer of MoS₂")
    return figure


def draw_gadolinium(result: dict) -> Figure:
    figure, runs = Figure(figsize=(9, 3), layout="constrained"), result["scf"]
    left, right = figure.subplots(1, 2)
    lowest = min(run["energy"] for run in runs.values() if run["converged"])
    for name, run in ((name, runs[name]) for name in COLOURS):
        x, y = distances(run, 0, lowest)
        left.semilogy(x, y, color=COLOURS[name], label=name)
        right.plot(x, [cycle["fermi_level"] for cycle in run["histories"][0]], color=COLOURS[name])
    left.set(xlabel="cycle", ylabel="distance from the lowest\nfree energy / Ha")
    right.set(xlabel="cycle", ylabel="Fermi level / Ha")
    left.legend()
    figure.suptitle("Ferromagnetic gadolinium")
    return figure


def write_report(folder: Path) -> str:
    names = [case.name for cases in GROUPS.values() for case in cases]
    results = {name: json.loads((folder / f"{name}.json").read_text()) for name in names}
    draw_speed_ups(results).savefig(folder / "speed-ups.png", dpi=100)
    draw_mos2(results["MoS2"]).savefig(folder / "MoS2.png", dpi=100)
    draw_gadolinium(results["Gd"]).savefig(folder / "Gd.png", dpi=100)
    production = {case.name: json.loads((folder / case.file).read_text()) for case in PRODUCTION}
    hard = {case.name: json.loads((folder / case.file).read_text()) for case in HARD}
    text = "\n\n".join([comparison(results, production), tables(results), hard_table(hard)])
    (folder / "tables.md").write_text(text, encoding="utf-8")
    return text
