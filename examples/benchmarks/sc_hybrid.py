"""ε∞ and the gap of the self-consistent hybrid, beside measured values.

    python examples/benchmarks/sc_hybrid.py [CRYSTAL ...]

docs/reference/accuracy.md gives the table, and docs/reference/measurements.md the sources.
"""

import sys
from pathlib import Path

import numpy as np

from pbcscf import PBCSCF, read_structure

MEASURED = {
    "Si": (11.67, 1.17),
    "AlAs": (8.16, 2.23),
    "AlP": (7.54, 2.51),
    "SiC": (6.52, 2.42),
    "diamond": (5.67, 5.48),
    "BN": (4.5, 6.4),
    "MgO": (2.96, 7.83),
    "LiF": (1.92, 14.2),
}
"""ε∞, and the fundamental gap in eV."""


def computed(name: str) -> tuple[float, float, float]:
    """The share of exact exchange, ε∞, and the gap along the standard path."""
    atoms = read_structure(Path(__file__).parents[2] / "structures" / f"{name}.vasp")
    atoms.calc = PBCSCF(xc="sc-hybrid")
    atoms.get_potential_energy()
    share = atoms.calc.ground.exact_exchange_share
    epsilon = atoms.calc.get_response(no_basis_error=True, response_tolerance=3e-3).epsilon
    bands = atoms.calc.band_structure(npoints=150).subtract_reference().energies
    return share, np.trace(epsilon) / 3, bands[bands > 0].min() - bands[bands < 0].max()


if __name__ == "__main__":
    errors = []
    print("| crystal | share | ε∞ | measured | error | gap / eV | measured |\n|---|---|---|---|---|---|---|")
    for crystal in sys.argv[1:] or MEASURED:
        (share, epsilon, gap), (known, known_gap) = computed(crystal), MEASURED[crystal]
        errors.append(100 * (epsilon / known - 1))
        print(
            f"| {crystal} | {share:.3f} | {epsilon:.2f} | {known} | {errors[-1]:+.1f} % | {gap:.2f} | {known_gap} |",
            flush=True,
        )
    print(f"The median error of ε∞ is {np.median(np.abs(errors)):.1f} %.")
