"""The local fields in a spectrum: the coupled response less the uncoupled one, which changes slowly with the energy.

It is solved on a coarse mesh, which needs a wide broadening. Then the strengths of the fine mesh's
transitions are changed, by factors that are smooth in the energy, until they give that difference at that broadening.
So the spectrum stays causal, keeps its edge and its fine structure, and begins at the coupled static value.
"""

import numpy as np

from pbcscf._types import Array
from pbcscf.response.spectrum.lines import Lines, Strengths

_SMOOTHING = 0.02
"""A step of 1 between neighbouring factors costs as much as a misfit of this share of the spectrum at one frequency."""
_WEIGHT_OF_THE_STATIC = 30.0


def _hats(nodes: Array, frequencies_w: Array) -> Array:
    """[j, node]: they add up to 1, and are as far apart as the broadening lets two energies be told."""
    broadening, top = frequencies_w[-1].imag, max(frequencies_w[-1].real, nodes[0] + frequencies_w[-1].imag)
    knots = np.append(np.arange(nodes[0], top, broadening), [top + broadening, 2 * top])
    return np.array([np.interp(nodes, knots, row) for row in np.eye(len(knots))])


def _fitted(design_wcx: Array, wanted_wcy: Array, penalty_px: Array) -> Array:
    """[x, y], by least squares. The first frequency is 0."""
    weights_w = np.append(_WEIGHT_OF_THE_STATIC, np.ones(len(design_wcx) - 1))[:, None, None]
    design, wanted = ((weights_w * each).reshape(-1, each.shape[-1]) for each in (design_wcx, wanted_wcy))
    left = np.vstack([design.real, design.imag, penalty_px])
    right = np.vstack([wanted.real, wanted.imag, np.zeros((len(penalty_px), wanted.shape[1]))])
    return np.linalg.lstsq(left, right, rcond=None)[0]


def _with_alpha(lines: Lines, own_nc: Array, frequencies_w: Array, change_wc: Array) -> Array:
    """The strengths s become s + (M s + s M)/2, for a symmetric matrix M(E); none may turn negative."""
    basis, hats_jn = lines.invariants.second_cab, _hats(lines.energies.nodes, frequencies_w)
    products_ncx = np.einsum("cab,xad,edb,ne->ncx", basis, basis, basis, own_nc, optimize=True)
    trials_ncjx = hats_jn.T[:, None, :, None] * products_ncx[:, :, None]
    design = lines.energies.susceptibility(trials_ncjx.reshape(len(own_nc), -1), frequencies_w)
    steps = _SMOOTHING * np.linalg.norm(own_nc.sum(axis=0)) / np.sqrt(3) * np.diff(np.eye(len(hats_jn)), axis=0)
    factors = _fitted(design.reshape(*change_wc.shape, -1), change_wc[..., None], np.kron(steps, np.eye(len(basis))))
    values, vectors = np.linalg.eigh(
        np.tensordot(own_nc + trials_ncjx.reshape(*own_nc.shape, -1) @ factors[:, 0], basis, 1)
    )
    strengths_nab = vectors * np.maximum(values, 0)[:, None] @ vectors.swapaxes(1, 2)
    # What the bound has added is taken from all energies alike.
    roots = [
        np.linalg.eigh(t)
        for t in (np.tensordot(own_nc.sum(axis=0) + change_wc[0].real, basis, 1), strengths_nab.sum(0))
    ]
    wanted, found = (
        axes * np.maximum(sizes, 1e-12) ** p @ axes.T for (sizes, axes), p in zip(roots, (0.5, -0.5), strict=True)
    )
    return np.tensordot(wanted @ found @ strengths_nab @ found @ wanted, basis, ((1, 2), (1, 2)))


def _with_beta(lines: Lines, own: Strengths, frequencies_w: Array, uncoupled_wc: Array, change_wc: Array) -> Strengths:
    """One factor on the whole; the rest has the shape of the absorption, at ω and at 2ω."""
    factor = (uncoupled_wc.conj() * change_wc).real.sum() / ((np.abs(uncoupled_wc) ** 2).sum() + 1e-300)
    absorption_n = own["alpha"] @ np.trace(lines.invariants.second_cab, axis1=1, axis2=2)
    trials_nj = (_hats(lines.energies.nodes, frequencies_w) * absorption_n / absorption_n.sum()).T
    design_wx = np.hstack([lines.energies.susceptibility(trials_nj, n * frequencies_w) for n in (2, 1)])
    rest_wc = change_wc - factor * uncoupled_wc
    amounts_xc = _fitted(design_wx[:, None], rest_wc[:, None], _SMOOTHING * np.eye(design_wx.shape[1]))
    double, single = (trials_nj @ part for part in np.split(amounts_xc, 2))
    static = np.outer(absorption_n / absorption_n.sum(), rest_wc[0].real)
    return {
        name: (1 + factor) * own[name] + more
        for name, more in (("double", double), ("single", single), ("beta", static))
    }


def with_local_fields(
    lines: Lines, own: Strengths, frequencies_w: Array, uncoupled: Strengths, coupled: Strengths
) -> Strengths:
    """The last two hold α and perhaps β as components [w, c], at frequencies of which the first is 0."""
    found = {**own, "alpha": _with_alpha(lines, own["alpha"], frequencies_w, coupled["alpha"] - uncoupled["alpha"])}
    if "beta" in own and own["beta"].size:
        found |= _with_beta(lines, own, frequencies_w, uncoupled["beta"], coupled["beta"] - uncoupled["beta"])
    return found
