"""How the fit by cells moves with the atoms. Each φ keeps its coefficients, and so follows the basis functions."""

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.exchange.cell_grid import CELLS, CellFit, filled_orbitals, site_chunks, site_values
from pbcscf.hamiltonian.exchange.fit import AtomFit
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.lattice.pairs import PairList
from pbcscf.system.series import product


def cell_adjoints(fit: AtomFit, left_su: Array, right_stt: Array, densities_ctn: Array) -> tuple[Array, Array, Array]:
    """`Fitter.adjoints` of Σ_s left_s : (Dᵀ right_s D). The plain and the compressed products are the same here."""
    local_ctr = densities_ctn @ fit.transfer_rn.T
    through_cstr = right_stt @ local_ctr[:, None]
    on_products = product(lambda local, through: local.T @ through, local_ctr, through_cstr)
    left_srr = np.tensordot(left_su, fit.factors_uar, 1)
    exchange_crt = np.array([(through @ left_srr).sum(axis=0).T for through in through_cstr])
    on_products = on_products.reshape(*on_products.shape[:2], -1)
    return on_products, on_products, 2 * product(np.matmul, exchange_crt, densities_ctn)


def cell_gradient(pairs: PairList, fit: CellFit, on_products_cmx: Array, on_transfer_crn: Array) -> Gradient:
    """The gradient from a cell's adjoints. With F the φ and X the basis on the grid, T = (F Fᵀ)⁻¹ F Xᵀ and U ∝ F F."""
    grid, local_rp, charges, length = fit.grid, fit.local_rp, fit.auxiliary.charges, len(on_products_cmx)
    atom, sizes, size = int(pairs.left[fit.sites[0]]), pairs.sizes_a[pairs.right[fit.sites]], len(fit.local_rp)
    on_charges_cx = charges @ on_products_cmx / (charges @ charges)
    on_metric_crr = on_charges_cx.reshape(length, size, size) - on_transfer_crn @ fit.transfer_rn.T
    on_local_crp = (on_metric_crr + on_metric_crr.swapaxes(1, 2)) @ local_rp
    for on_local, on_products, on_charges in zip(on_local_crp, on_products_cmx, on_charges_cx, strict=True):
        on_fit = (fit.auxiliary.orthonormal @ (on_products - np.outer(charges, on_charges))).reshape(-1, size, size)
        on_local += grid.applied(fit.gaussians, on_fit + on_fit.swapaxes(1, 2), local_rp)

    whole_crn = np.zeros((1 + length, size, sizes.sum()))
    whole_crn[..., fit.functions] = np.concatenate([fit.transfer_rn[None], on_transfer_crn])
    counts, edges = grid.counts_p, dict(zip(fit.sites.tolist(), np.cumsum(sizes) - sizes, strict=True))
    offsets, roots, local_rp, on_local_crp = (
        grid.offsets[counts],
        grid.roots_p[counts],
        local_rp[:, counts],
        on_local_crp[..., counts],
    )
    chunks = [
        (sites, slice(edges[sites[0]], edges[sites[0]] + pairs.sizes_a[pairs.right[sites]].sum()))
        for sites in site_chunks(pairs, fit.sites, 4 * length * len(offsets))
    ]
    coefficients_rn = whole_crn[0].copy()
    for sites, columns in chunks:
        values_np = site_values(pairs, sites, offsets)[0].reshape(-1, len(offsets)) * roots
        on_local_crp += whole_crn[1:, :, columns] @ values_np
        filled = filled_orbitals(pairs.species_a[pairs.right[sites[0]]])
        coefficients_rn[:, columns] += (
            whole_crn[0, :, columns].reshape(-1, filled.shape[1]) @ filled.T @ filled
        ).reshape(size, -1)
    coefficients_rn /= (coefficients_rn * whole_crn[0]).sum(axis=1, keepdims=True)

    total, on_roots_cp = Gradient.zero(length, len(pairs.species_a)), np.zeros((length, len(offsets)))
    for sites, columns in chunks:
        on_values = whole_crn[1:, :, columns].swapaxes(1, 2) @ local_rp + coefficients_rn[:, columns].T @ on_local_crp
        on_values = (on_values * roots).reshape(length, len(sites), -1, len(offsets))
        values_vsnp = site_values(pairs, sites, offsets, gradient=True)
        on_roots_cp += np.einsum("csnp,snp->cp", on_values, values_vsnp[0])
        total += Gradient.from_pairs(pairs, sites, -np.einsum("csnp,xsnp->csx", on_values, values_vsnp[1:]))
    return total + CELLS.gradient(pairs.structure, atom, offsets, on_roots_cp / 2)
