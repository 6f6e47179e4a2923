"""Does CRYSTAL's truncation of exchange explain why its γ of diamond is 5 % below ours?

    python examples/benchmarks/diamond_truncation.py

With TOLINTEG 7 7 7 7 14, CRYSTAL drops a block of the exchange matrix if the overlap of two s functions, with the
softest exponents of its two shells, is below 10⁻⁷; and a block of the density matrix if that is below 10⁻¹⁴. This
script does the same, so it has no free parameter. It reaches into pbcscf's private modules to do so.
"""

from functools import cache
from pathlib import Path

import numpy as np
from ase.build import bulk

from pbcscf import run_response, run_scf
from pbcscf.hamiltonian.exchange.term import ExactExchange
from pbcscf.hamiltonian.lattice.pairs import PairList

WHOLE = ExactExchange.linear


@cache
def overlaps(pairs: PairList) -> np.ndarray:
    exponents = np.concatenate([[shell.exponents.min()] * shell.size for shell in pairs.species_a[0].shells])
    product, total = np.outer(exponents, exponents), np.add.outer(exponents, exponents)
    squares = (pairs.vectors**2).sum(axis=1)[:, None, None]
    return ((2 * np.sqrt(product) / total) ** 1.5 * np.exp(-product / total * squares)).ravel()


def truncated(term: ExactExchange, field: np.ndarray, rank: int) -> np.ndarray:
    overlap_x = overlaps(term._unique.pairs)
    return WHOLE(term, field * (overlap_x > 1e-14), rank) * (overlap_x > 1e-7)


if __name__ == "__main__":
    ExactExchange.linear = truncated
    basis = Path(__file__).parents[2] / "tests" / "oracles" / "diamond-carbon.nw"
    options = {
        "kmesh": (12, 12, 12),
        "exchange_range": 11,
        "exchange_fit": "cells",
        "precision": 1e-5,
        "scf_tolerance": 1e-7,
    }
    ground = run_scf(bulk("C", a=3.5448112), xc="b3lyp5", basis=basis, **options)
    found = run_response(ground, "gamma", no_basis_error=True, response_tolerance=1e-3)
    print(f"truncated  α {found.alpha[0, 0]:.3f}  γ {found.gamma[0, 0, 0, 0]:.0f} {found.gamma[0, 0, 1, 1]:.0f}")
    print("CRYSTAL23  α 26.235  γ 10941 5222")
