"""The third-order energy of three first-order perturbations whose frequencies add up to zero: the 2n+1 rule.

With G the perturbation and its Fock matrix, and P the density's change, it is the sum over the six orders of

    Tr P_i,ov (G_j,vv P_l,vo − P_l,vo G_j,oo + i ∂P_l,vo/∂k_j)

plus ∫ k_xc ρ1 ρ2 ρ3. It gives −β for three fields, and an excitation energy's slope for a field and a transition.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np

from pbcscf._types import Array
from pbcscf.bands.frame import Frame
from pbcscf.hamiltonian.hamiltonian import ResponseKernel
from pbcscf.system.tensors import unpack_pairs


@dataclass(frozen=True, eq=False)
class Wave:
    """The first-order potential of fields along the three axes."""

    frequency: complex
    focks_pasx: Array
    """Its Hermitian part; and with exact exchange or a U its anti-Hermitian one, which changes sign with ω."""

    def reversed(self) -> "Wave":
        focks = self.focks_pasx
        return Wave(-self.frequency, np.array([focks[0], -focks[1]]) if len(focks) > 1 else focks)

    @cached_property
    def conjugated(self) -> "Wave":
        return Wave(np.conj(self.frequency), self.focks_pasx.conj())


@dataclass(frozen=True, eq=False)
class FirstOrder:
    """A perturbation with components c, in one frame: its potential G = A + F1, and the blocks vo and ov of P1."""

    total_cknn: Array
    raising_ckvo: Array
    lowering_ckov: Array
    slope_ackvo: Array | None = None
    """The derivative of `raising` along each k direction; None for a molecule."""


def band_term(frame: Frame, three: Sequence[FirstOrder]) -> Array:
    """[c₁, c₂, c₃]: one frame's third-order energy without k_xc. It is complex, as −k has yet to be added."""
    terms = []
    for order in permutations(range(3)):
        closing, acting, acted = (three[i] for i in order)
        driven = frame.commutator(acting.total_cknn[:, None], acted.raising_ckvo[None])
        if acted.slope_ackvo is not None:
            driven = driven + 1j * acted.slope_ackvo
        weighted = closing.lowering_ckov * frame.weights_k[:, None, None]
        terms.append(np.tensordot(weighted, driven, axes=((1, 2, 3), (2, 4, 3))).transpose(np.argsort(order)))
    return np.sum(terms, axis=0)


def xc_energies(kernel: ResponseKernel, density_asx: Array, others: Sequence[Array]) -> Array:
    """[other, c, a, b]: ∫ k_xc ρ_c ρ_a ρ_b with each of the other densities, which like the first may be complex."""
    if not np.iscomplexobj(density_asx):
        potential_dx = kernel.quadratic(density_asx).reshape(6, -1)
        traces_doc = np.stack(
            [[other.reshape(len(other), -1) @ row for row in potential_dx] for other in others], axis=1
        )
        return 2 * unpack_pairs(traces_doc).transpose(2, 3, 0, 1)
    real, imaginary = density_asx.real, density_asx.imag
    first, second, both = (xc_energies(kernel, part.copy(), others) for part in (real, imaginary, real + imaginary))
    return first - second + 1j * (both - first - second)
