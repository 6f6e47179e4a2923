"""PySCF's direct Coulomb and exchange builds, under a limit on the address space.

Each of their threads reserves 3.2 GB, of which it uses little, and aborts the program if it cannot have that.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyscf import lib

from pbcscf._types import Array
from pbcscf.errors import InputError
from pbcscf.runtime.memory import free_address_space

_RESERVED = 3.3e9  # in bytes: the 3.2 GB of one thread, and a margin


@contextmanager
def threads_that_fit() -> Iterator[None]:
    if not (count := int(min(free_address_space() / _RESERVED, lib.num_threads()))):
        raise InputError(
            f"The integrals of this molecule need {_RESERVED / 1e9:g} GB of free address space. Raise ulimit -v."
        )
    with lib.with_omp_threads(count):
        yield


def coulomb_and_exchange_slopes(molecule: Any, density_cmn: Array, with_exchange: bool = True) -> tuple[Array, Any]:
    """[c, x, m, n]: J and K with −∇ on the first function."""
    from pyscf.grad import rhf  # slow to import, and needed only here

    if free_address_space() > _RESERVED:
        with threads_that_fit():
            return rhf.get_jk(molecule, density_cmn) if with_exchange else (rhf.get_j(molecule, density_cmn), 0)
    coulomb, exchange = np.zeros((2, len(density_cmn), 3, *density_cmn.shape[1:]))
    edges, count = molecule.ao_loc_nr(), molecule.nbas
    for i, j in np.ndindex(count, count):
        slopes_xijkl = molecule.intor("int2e_ip1", comp=3, shls_slice=(i, i + 1, j, j + 1, 0, count, 0, count))
        first, second = slice(*edges[i : i + 2]), slice(*edges[j : j + 2])
        coulomb[:, :, first, second] -= np.einsum("xijkl,clk->cxij", slopes_xijkl, density_cmn)
        exchange[:, :, first] -= np.einsum("xijkl,cjk->cxil", slopes_xijkl, density_cmn[:, second])
    return coulomb, exchange
