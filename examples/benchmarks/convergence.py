"""Cycle counts of damping, each DIIS error vector and auto, on 42 systems; and of both response orders on 25.

The semilocal systems that have a small basis, but for the frameworks, are run again in a double-zeta one. Twelve hard
cases follow.

    python examples/benchmarks/convergence.py FOLDER

Each finished system leaves a file in FOLDER and is not run again. The tables and three figures go there too.
To set up each Hamiltonian once for all its runs, this script uses private functions of pbcscf.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # one system on each core

import json
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import cache, partial
from multiprocessing import Pool
from pathlib import Path

import numpy as np
from convergence_report import write_report
from systems import GROUPS, HARD, PRODUCTION, Case

import pbcscf
from pbcscf.cli.start_up import keep_freed_memory
from pbcscf.formats.build_system import build_system
from pbcscf.ground.scf import solve_scf
from pbcscf.hamiltonian.assembly import assemble
from pbcscf.response.static import solve_static
from pbcscf.runtime.files import replacing
from pbcscf.runtime.threads import blas_threads
from pbcscf.system.settings import ERROR_VECTORS, ResponseSettings, Settings

MIXINGS, TRIAL_CYCLES, MOST_CYCLES = (0.3, 0.6, 0.85), 25, 200
HARD_MIXINGS = (0.85, 0.95)


def dampings(run: Callable[..., dict], mixings: tuple[float, ...] = MIXINGS) -> dict[str, dict]:
    """With the best mixing, and with the paper's: the least that converges. Each is first tried briefly."""
    trials = []
    for kept in mixings:
        limit = min([TRIAL_CYCLES] + [max(map(len, trial["histories"])) for trial in trials if trial["converged"]])
        trials.append(run(damping=kept, max_cycles=limit) | {"mixing": kept})
        if len(trials) > 1 and trials[-2]["converged"] and not trials[-1]["converged"]:
            break

    @cache
    def finished(index: int) -> dict:
        trial = trials[index]
        return (
            trial
            if trial["converged"]
            else run(damping=trial["mixing"], max_cycles=MOST_CYCLES) | {"mixing": trial["mixing"]}
        )

    def promise(index: int) -> tuple:
        histories = trials[index]["histories"]
        return (
            (0, sum(map(len, histories)))
            if trials[index]["converged"]
            else (1, -len(histories), histories[-1][-1]["error"])
        )

    def is_settling(index: int) -> bool:
        errors = [cycle["error"] or np.inf for cycle in trials[index]["histories"][-1]]
        return trials[index]["converged"] or max(errors[-4:]) < 0.8 * max(errors[-10:-4], default=np.inf)

    best = min(range(len(trials)), key=promise)
    least = next((index for index in range(best) if is_settling(index) and finished(index)["converged"]), best)
    return {"damping": finished(best), "fixed": finished(least)}


@blas_threads(1)
def run_case(folder: Path, case: Case) -> str:
    started = time.monotonic()
    system = build_system(case.atoms, settings := Settings(**case.options))
    hamiltonian, states = assemble(system, 2e9), []

    def scf(**options: object) -> dict:
        try:
            state = solve_scf(system.changed(settings=replace(settings, **options)), hamiltonian=hamiltonian)
        except pbcscf.ConvergenceError as error:
            state = error.state
        states.append(state)
        history = [asdict(cycle) for cycle in state.history]
        return {"converged": state.converged, "energy": state.free_energy, "gap": state.gap, "histories": [history]}

    def response(solver: str, **options: object) -> dict:
        ground = replace(states[0], system=states[0].system.with_options(**options))
        found = solve_static(ground, ResponseSettings("gamma", solver, response_tolerance=1e-4))
        return {"converged": found.converged, "histories": [[asdict(c) for c in order] for order in found.histories]}

    result = {"scf": {"auto": scf()}}
    result["scf"] |= {
        name: scf(solver="diis", diis_error=name) for name in (["all-k"] if case.suffix else ERROR_VECTORS)
    }
    result["scf"] |= dampings(partial(scf, solver="damping"), HARD_MIXINGS if case in HARD else MIXINGS)
    if case.with_response:
        result["response"] = {name: response("diis", diis_error=name) for name in ERROR_VECTORS}
        result["response"] |= dampings(partial(response, "damping"))
    with replacing(folder / case.file) as temporary:
        temporary.write_text(json.dumps(result | {"seconds": time.monotonic() - started}))
    counts = {name: len(run["histories"][0]) for name, run in result["scf"].items()}
    return f"{case.name + case.suffix:24}{time.monotonic() - started:6.0f} s  {counts}"


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    waiting = [
        case for cases in (*GROUPS.values(), PRODUCTION, HARD) for case in cases if not (folder / case.file).exists()
    ]
    with Pool(initializer=keep_freed_memory, maxtasksperchild=1) as pool:
        for line in pool.imap_unordered(partial(run_case, folder), waiting):
            print(line, flush=True)
    print(write_report(folder))
