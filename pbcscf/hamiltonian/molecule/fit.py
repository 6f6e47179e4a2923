"""The repulsion of a molecule's electrons by density fitting: (mn|ls) ≈ Σ_P B_Pmn B_Pls, in the Coulomb metric.

It takes the place of four-centre integrals in a completed basis at a loose precision, where those cost too much.
"""

from typing import Any

import numpy as np
from pyscf import lib

from pbcscf._types import Array
from pbcscf.hamiltonian.molecule.terms import DenseSpace, ElectronRepulsion, kernel_ranges
from pbcscf.runtime.work import batches, sum_over
from pbcscf.system.system import System

LEAST_PRECISION = 1e-4
"""The fit's error in the energy stays below this for an atom."""
_DEPENDENT, _NEGLIGIBLE = 1e-9, 1e-11
"""Dropped as rounding: eigenvalues of the Coulomb metric, and singular values of D over the largest."""
_ELEMENTS_IN_BATCH = 2e7  # of the unpacked B: bounds one task to 160 MB


def auxiliary_molecule(molecule: Any) -> Any:
    """The AutoAux functions of Stoychev, Auer and Neese (doi:10.1021/acs.jctc.6b01041), which suit any basis."""
    from pyscf import df

    return df.make_auxmol(molecule, df.autoaux(molecule))


def bytes_of_the_fit(system: System, molecule: Any, auxiliary: Any) -> float:
    return 4 * len(kernel_ranges(system.functional)) * auxiliary.nao * molecule.nao**2


class FittedRepulsion(ElectronRepulsion):
    def __init__(self, system: System, molecule: Any, space: DenseSpace, auxiliary: Any) -> None:
        from pyscf.df.incore import cholesky_eri

        self.space, self._functional, self._factors = space, system.functional, {}
        for omega in kernel_ranges(system.functional):
            with molecule.with_range_coulomb(omega), auxiliary.with_range_coulomb(omega):
                self._factors[omega] = cholesky_eri(molecule, auxmol=auxiliary, decompose_j2c="eig", lindep=_DEPENDENT)

    def _contract(self, density_cmn: Array, omega: float, with_j: bool, with_k: bool, parity: int) -> Any:
        factors_px, size = self._factors[omega], density_cmn.shape[-1]
        folded_cx = lib.pack_tril((density_cmn + density_cmn.swapaxes(1, 2)) * (1 - np.eye(size) / 2))
        coulomb = lib.unpack_tril(folded_cx @ factors_px.T @ factors_px) if with_j else None
        return coulomb, _exchange(factors_px, density_cmn) if with_k else None


def _exchange(factors_px: Array, density_cmn: Array) -> Array:
    """K = Σ_P B_P D B_P. The rank of D is a few times the number of electrons, so it is factorised first."""
    size, sides = density_cmn.shape[-1], []
    for left, values, right in zip(*np.linalg.svd(density_cmn), strict=True):
        kept = values > _NEGLIGIBLE * values[0]
        sides.append(((left * values).T[kept], right[kept]))

    def of_batch(rows: slice) -> Array:
        factors_pmn = lib.unpack_tril(factors_px[rows])
        return np.array([(a @ factors_pmn).reshape(-1, size).T @ (b @ factors_pmn).reshape(-1, size) for a, b in sides])

    return sum_over(of_batch, batches(len(factors_px), int(_ELEMENTS_IN_BATCH / size**2)), "exchange")
