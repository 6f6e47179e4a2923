"""Writes baseline.json: the cycles and the free energy of the default solver, for the 42 systems and the hard cases.

    python examples/benchmarks/baseline.py

The slow tests hold each later commit to it. Write it anew only after a change that was meant to move these figures.
"""

import json
import logging
from pathlib import Path

from systems import GROUPS, HARD, Case

import pbcscf

FILE = Path(__file__).with_suffix(".json")
CASES = [case for cases in (*GROUPS.values(), HARD) for case in cases]


def measured(case: Case) -> tuple[int, float]:
    ground = pbcscf.run_scf(case.atoms, **case.options)
    return ground.cycles, round(ground.free_energy, 8)


if __name__ == "__main__":
    logging.basicConfig(level=logging.ERROR)
    rows = []
    for case in CASES:
        rows.append(f'  "{case.name}": {json.dumps(measured(case))}')
        print(rows[-1], flush=True)
    FILE.write_text("{\n" + ",\n".join(rows) + "\n}\n")
