"""Table 1-7 of Thøgersen's thesis: Hartree-Fock cycles until the energy changes by less than 1e-9 Ha.

The thesis does not print its geometries, so these are the usual ones, with 2 Å for the two chromium dimers.
"""

from ase import Atoms
from ase.build import molecule

import pbcscf

SOLVERS = ("diis", "trscf-c", "trscf", "arh")
MOLECULES = {"H2O": molecule("H2O"), "NH3": molecule("NH3")} | {
    name: Atoms(symbols, [(0, 0, 0), (0, 0, distance)])
    for name, symbols, distance in [
        ("CO", "CO", 1.128),
        ("CO, doubled", "CO", 2.256),
        ("Cr2", "Cr2", 2),
        ("CrC", "CrC", 2),
    ]
}
# With the thesis's counts for the four solvers.
ROWS = [
    ("H2O", "sto-3g", "core", (7, 7, 7, 6)),
    ("H2O", "6-31g", "core", (10, 9, 8, 8)),
    ("NH3", "sto-3g", "core", (7, 8, 7, 6)),
    ("NH3", "6-31g", "core", (9, 9, 8, 8)),
    ("CO", "sto-3g", "core", (12, 9, 9, 9)),
    ("CO", "sto-3g", "huckel", (8, 8, 8, "-")),
    ("CO, doubled", "sto-3g", "core", (39, 9, 8, 8)),
    ("CO, doubled", "sto-3g", "huckel", (35, 10, 8, "-")),
    ("CO, doubled", "6-31g", "core", (24, 13, 10, 9)),
    ("CO, doubled", "6-31g", "huckel", (21, 10, 10, "-")),
    ("Cr2", "sto-3g", "core", (34, 14, 10, 12)),
    ("CrC", "sto-3g", "core", (29, 13, 11, 10)),
]


def cycles(name: str, basis: str, guess: str, solver: str) -> int | None:
    try:
        history = pbcscf.run_scf(MOLECULES[name], xc="hf", basis=basis, guess=guess, solver=solver).history
    except pbcscf.ConvergenceError as error:
        history = error.state.history
    energies = [cycle.value for cycle in history if cycle.error is not None]
    return next((n + 1 for n in range(1, len(energies)) if abs(energies[n] - energies[n - 1]) < 1e-9), None)


if __name__ == "__main__":
    print("| molecule | basis | guess | " + " | ".join(SOLVERS) + " |\n" + "|---" * 7 + "|")
    for *row, thesis in ROWS:
        cells = [
            f"{cycles(*row, solver) or 'over 100'} ({count})" for solver, count in zip(SOLVERS, thesis, strict=True)
        ]
        print("| " + " | ".join([*row, *cells]) + " |")
