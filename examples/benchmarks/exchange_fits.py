"""How near the fit by cells comes to the fit by pairs, for PBE0 in a completed basis.

    python examples/benchmarks/exchange_fits.py [SYSTEM ...]

The fit by pairs starts from the other's solution, and takes a few minutes for each crystal.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from ase.units import Hartree

from pbcscf import read_structure, run_response, run_scf

SYSTEMS = {"AlP.vasp": (3, 3, 3), "SiC.vasp": (3, 3, 3), "MgO.vasp": (3, 3, 3), "hydrogen-chain.xyz": (8, 1, 1)}


def compare(name: str, checkpoint: Path) -> None:
    atoms, results = read_structure(Path(__file__).parents[2] / "structures" / name), []
    common = {"xc": "pbe0", "basis_completion": "light", "kmesh": SYSTEMS[name], "precision": 1e-4}
    common["overlap_threshold"] = 2e-4  # as the fit by pairs needs
    for own, tolerance in (
        ({"exchange_fit": "cells", "scf_tolerance": 1e-7, "checkpoint": checkpoint}, 1e-3),
        ({"exchange_fit": "pairs", "scf_tolerance": 1e-4, "restart": checkpoint}, 3e-3),
    ):
        started, ground = time.perf_counter(), run_scf(atoms, **common, **own)
        results.append(run_response(ground, "beta", no_basis_error=True, response_tolerance=tolerance))
        builds = ground.cycles + 3 * results[-1].cycles[0]
        print(f"{name}, {own['exchange_fit']}: {time.perf_counter() - started:.0f} s for {builds} builds", flush=True)
    cells, pairs = results
    gap, estimate = (cells.ground.gap - pairs.ground.gap) * Hartree, cells.ground.exchange_error["gap"] * Hartree
    print(f"  gap {pairs.ground.gap * Hartree:.4f} eV: off by {gap:+.4f}, estimated {estimate:.4f}")
    energy, estimate = cells.ground.energy - pairs.ground.energy, cells.ground.exchange_error["energy"]
    print(f"  energy: off by {energy:+.1e} Ha, estimated {estimate:.1e}")
    for tensor in ("alpha", "beta"):
        if (norm := np.linalg.norm(getattr(pairs, tensor))) > 1e-3:
            error = np.linalg.norm(getattr(cells, tensor) - getattr(pairs, tensor)) / norm
            print(
                f"  {tensor} of norm {norm:.2f}: off by {error:.2%}, estimated {cells.exchange_error[tensor]:.2%}",
                flush=True,
            )


if __name__ == "__main__":
    for system in sys.argv[1:] or SYSTEMS:
        with tempfile.TemporaryDirectory() as folder:
            compare(system, Path(folder, "cells.h5"))
