"""The gradient of one range of exact exchange. docs/theory/exchange.md derives it.

E = ½ Σ_AB C_A V C_B D D moves through the kernel V between two atoms, and through the fit C of each. A moved
function leaves the space to which a fit was compressed, so on the side that is differentiated nothing is compressed.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.exchange.contraction import Partner
from pbcscf.hamiltonian.exchange.couplings import low_rank
from pbcscf.hamiltonian.exchange.ranges import Range
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.integrals.turning import across_a_bond, generators
from pbcscf.hamiltonian.lattice.unique_pairs import pair_images
from pbcscf.runtime.work import Held
from pbcscf.system.symmetry.space_group import Symmetry

_BYTES_OF_PULLS = 1e9  # bounds the adjoints that are held at once; more atoms take more passes
_ROWS_AT_ONCE = 400  # adjoints wait until they have so many rows, to be added in one large matrix product


class _Pull(NamedTuple):
    """One partner's adjoints (reverse-mode derivatives of the energy). An axis c is that of the series."""

    potentials_ms: Array
    on_products_csx: Array
    """The adjoint of C[μ, x] is the potentials times this."""
    on_transfer_crn: Array
    on_vector_cx: Array
    on_radius: float


def _ordered_partners(part: Range, symmetry: Symmetry, atom: int) -> list[Partner]:
    """One of each set that the atom's own rotations relate."""
    far, own = part.far, np.flatnonzero((part.far.left == atom) & part.is_coupled_p)
    operations = np.flatnonzero(symmetry.images_ga[:, atom] == atom)
    firsts = np.min([pair_images(far, symmetry, np.array(operation), own) for operation in operations], axis=0)
    equivalent = len(symmetry) // len(operations)
    return [
        Partner(atom, int(far.right[pair]), far.cells[pair], far.vectors[pair], equivalent * count, int(pair))
        for pair, count in zip(*np.unique(firsts[firsts >= 0], return_counts=True), strict=True)
    ]


def _adjoint(part: Range, seen: Sequence[Array], spins: int, partner: Partner) -> _Pull | None:
    """`seen` holds the density of each component and spin, in the other atom's combinations."""
    own, other, vector = part.fits[partner.own], part.fits[partner.other], partner.vector
    integrals, by_distance, by_radius = part.kernel.with_slopes(own.gaussians, other.gaussians, vector)
    weighted_mv = integrals @ other.auxiliary_mu
    left_su, values, right_sv = low_rank(own.auxiliary_mu.T @ weighted_mv, part.least_coupling(vector))
    if not len(values):
        return None
    rows = part.contraction.rows(partner.own, -partner.cell)
    densities = np.array([each.take(rows, axis=0)[:, : len(other.transfer_rn)].T for each in seen])
    densities = densities.reshape(-1, spins, *densities.shape[1:])
    right = np.tensordot(partner.copies * right_sv, other.factors_uar, 1)
    by_spin = [part.fitter.adjoints(own, (left_su.T * values).T, right, densities[:, spin]) for spin in range(spins)]
    on_products, compressed, on_transfer = (reduce(np.add, parts) for parts in zip(*by_spin, strict=True))

    # Each order of a pair sees V through its right singular vectors. What both see is halved.
    on_kernel_cus = own.factors_uar.reshape(len(own.factors_uar), -1) @ compressed.swapaxes(1, 2)
    on_kernel_cus -= left_su.T @ (left_su @ on_kernel_cus) / 2
    first_cms, second_ns = own.auxiliary_mu @ on_kernel_cus, other.auxiliary_mu @ right_sv.T
    potentials_ms = weighted_mv @ right_sv.T
    on_vector_cx = np.zeros((len(first_cms), 3))
    if distance := np.linalg.norm(vector):
        turns = zip(generators(own.gaussians.shells), generators(other.gaussians.shells), strict=True)
        turned_xms = np.array([a @ potentials_ms - integrals @ (b @ second_ns) for a, b in turns])
        on_vector_cx = across_a_bond(np.tensordot(first_cms, turned_xms, ((1, 2), (1, 2))), vector)
        on_vector_cx += np.outer(np.tensordot(first_cms, by_distance @ second_ns), vector / distance)
    on_radius = float(np.vdot(first_cms[0], by_radius @ second_ns))
    return _Pull(own.auxiliary.orthonormal.T @ potentials_ms, on_products, on_transfer, on_vector_cx, on_radius)


class _Sums:
    """The adjoints of one atom's fit, summed over its partners."""

    def __init__(self, part: Range, atom: int, length: int) -> None:
        fit = part.fits[atom]
        self.on_products_cmx = np.zeros((length, len(fit.auxiliary_mu), part.fitter.product_count(fit)))
        self.on_transfer_crn = np.zeros((length, *fit.transfer_rn.shape))
        self._waiting: list[_Pull] = []

    def add(self, adjoint: _Pull) -> None:
        self.on_transfer_crn += adjoint.on_transfer_crn
        self._waiting.append(adjoint)
        if sum(each.potentials_ms.shape[1] for each in self._waiting) > _ROWS_AT_ONCE:
            self.flush()

    def flush(self) -> None:
        if self._waiting:
            potentials_ms = np.hstack([adjoint.potentials_ms for adjoint in self._waiting])
            for c, total in enumerate(self.on_products_cmx):
                total += potentials_ms @ np.vstack([adjoint.on_products_csx[c] for adjoint in self._waiting])
        self._waiting = []


def range_gradient(part: Range, symmetry: Symmetry, density_csx: Array) -> tuple[Gradient, float]:
    """The gradient of E = ½ Σ_s D_s · K[D_s] for a symmetric series at a fixed cutoff radius R; and ∂E/∂R."""
    (length, spins, _), count = density_csx.shape, len(part.fits)
    atoms, convolution = np.unique(symmetry.images_ga.min(axis=0)).tolist(), part.contraction.convolution
    largest = max(len(fit.auxiliary_mu) * part.fitter.product_count(fit) for fit in part.fits)
    step = max(int(_BYTES_OF_PULLS / (8 * length * largest)), 1)
    spectra = [convolution.of_density(row) for row in density_csx.reshape(length * spins, -1)]
    total, atoms_cax, strain_xy, on_radius = (
        Gradient.zero(length, count),
        np.zeros((length, count, 3)),
        np.zeros((3, 3)),
        0.0,
    )
    for some in (atoms[start : start + step] for start in range(0, len(atoms), step)):
        sums = {atom: _Sums(part, atom, length) for atom in some}
        partners = [partner for atom in some for partner in _ordered_partners(part, symmetry, atom)]
        for other in dict.fromkeys(partner.other for partner in partners):
            transfer = part.contraction.transfer(other)
            seen = [convolution.transferred(spectrum, transfer) for spectrum in spectra]
            held = Held(lambda partner: partner, [partner for partner in partners if partner.other == other])
            for partner, adjoint in held.each(partial(_adjoint, part, seen, spins), "forces of exact exchange"):
                if adjoint is not None:
                    sums[partner.own].add(adjoint)
                    atoms_cax[:, other] += adjoint.on_vector_cx
                    atoms_cax[:, partner.own] -= adjoint.on_vector_cx
                    strain_xy += np.outer(adjoint.on_vector_cx[0], partner.vector)
                    on_radius += adjoint.on_radius
            del seen
        adjoints = {}
        for atom, found in sums.items():
            found.flush()
            on_products, on_transfer = (
                Held.completed(a, "forces") for a in (found.on_products_cmx, found.on_transfer_crn)
            )
            adjoints[atom] = part.fits[atom], on_products, on_transfer
        total += part.fitter.gradient(adjoints)
    summed = Held.completed(np.concatenate([atoms_cax.ravel(), strain_xy.ravel(), [on_radius]]), "forces")
    return total + Gradient(summed[:-10].reshape(atoms_cax.shape), summed[-10:-1].reshape(3, 3)), float(summed[-1])
