"""Where α and β come from: their shares by atom and shell, by band, and in space.

Both are sums over pairs of a filled state o and an empty one v: α = −2 ⟨P1, R⟩ and β = −6 ⟨P1, M + ⅔ V2⟩, with the
sources R and M of docs/theory/dfpt.md and the potential V2 = k_xc ρ1²/2. Half of a pair's term goes to each of its
states. No factor depends on the origin, on the phases of the orbitals or on the cell, so no share does.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pbcscf._types import Array
from pbcscf.bands.frame import Frame
from pbcscf.bands.orthonormal import DROPPED_LEVEL, k_batches
from pbcscf.bands.spinors import acted, traced
from pbcscf.hamiltonian.lattice.bloch import LatticeSum
from pbcscf.properties.populations import Projection
from pbcscf.response.field import FieldCoupling
from pbcscf.response.static import StaticResponse
from pbcscf.runtime.work import shares, sum_over
from pbcscf.solvers.roothaan import dagger
from pbcscf.system.kpoints.irreducible import KPoints
from pbcscf.system.symmetry.space_group import Symmetry
from pbcscf.system.tensors import PAIR_BASIS, pack_pairs, rotate, symmetrise

_log = logging.getLogger(__name__)
_DEGENERATE = 1e-5  # in Ha: bands that are nearer take equal shares


@dataclass(frozen=True, eq=False)
class Shares:
    """Of the working cell, in atomic units, by the name of the tensor."""

    by_shell: Mapping[str, Array]
    """[atom, l, ...]"""
    by_band: Mapping[str, Array]
    """[band, ...], from the lowest filled one to the highest empty one."""
    levels_n: Array
    """The mean energy of each band."""
    density_x: Array | None
    """The matrix of a density whose integral is the norm of β: the shares in space, contracted with β/|β|."""


class _Partition:
    """Projectors on the shells that add up to 1. What the atomic orbitals miss is divided by Löwdin's rule."""

    def __init__(self, static: StaticResponse) -> None:
        self._projection, self._overlap_x = Projection(static.ground), static.ground.hamiltonian.overlap_x
        self.shape = self._projection.shape
        shells = [(atom, shell) for atom, each in enumerate(static.ground.system.species_a) for shell in each.shells]
        shells_m = np.concatenate([[atom * self.shape[1] + shell.l] * shell.size for atom, shell in shells])
        spinor_size = static.ground.system.spinor_size
        self.shells_i = np.repeat(np.concatenate([self._projection.shells_i, shells_m]), spinor_size)

    def amplitudes(self, frame: Frame) -> Array:
        """[k, i, n], with orthonormal columns. Each row belongs to one shell."""
        overlap_kmn = frame.bloch.to_k(self._overlap_x)
        atomic_kin = acted(self._projection.duals(overlap_kmn), frame.orbitals_kmn)
        values, vectors = np.linalg.eigh(overlap_kmn)
        loewdin_kmn = acted(vectors * np.sqrt(np.abs(values))[:, None] @ dagger(vectors), frame.orbitals_kmn)
        return np.concatenate([atomic_kin, loewdin_kmn - loewdin_kmn @ dagger(atomic_kin) @ atomic_kin], axis=1)


def _by_row(frame: Frame, rows_kin: Array, p1_akvo: Array, sources_ckvo: Array) -> Array:
    """[i, a, c]: ⟨P1, source⟩, with half of it weighted by the rows' parts in the filled states, and half the empty."""
    filled, empty = rows_kin[..., : frame.filled], rows_kin[..., frame.filled :]
    halves = ((empty @ p1_akvo, empty @ sources_ckvo), (filled @ dagger(p1_akvo), filled @ dagger(sources_ckvo)))
    weights_k = frame.weights_k / 2
    return np.sum([np.einsum("k,akix,ckix->iac", weights_k, p.conj(), s, optimize=True).real for p, s in halves], 0)


def _by_band(frame: Frame, p1_akvo: Array, sources_ckvo: Array) -> Array:
    """[n, a, c]"""
    terms_kvoac = np.einsum("akvo,ckvo->kvoac", p1_akvo.conj(), sources_ckvo).real / 2
    terms_knac = np.concatenate([terms_kvoac.sum(axis=1), terms_kvoac.sum(axis=2)], axis=1)
    alike_knm = np.abs(frame.levels_kn[:, :, None] - frame.levels_kn[:, None]) < _DEGENERATE
    spread_knm = frame.weights_k[:, None, None] * alike_knm / alike_knm.sum(axis=1, keepdims=True)
    return np.tensordot(spread_knm, terms_knac, axes=((0, 2), (0, 1)))


def _density(frame: Frame, p1_akvo: Array, sources_akvo: Array) -> Array:
    """[k, m, n]: the halves of Σ_a ⟨P1_a, source_a⟩ as a density of the empty and the filled orbitals."""
    empty, filled = (sources_akvo @ dagger(p1_akvo)).sum(axis=0), (dagger(p1_akvo) @ sources_akvo).sum(axis=0)
    half = frame.virtual @ empty @ dagger(frame.virtual) + frame.occupied @ filled @ dagger(frame.occupied)
    return traced(half + dagger(half), frame.bloch.pairs.basis_size) / 4


def _with_the_symmetry(tensors_al: Array, symmetry: Symmetry) -> Array:
    """The other points of a star give the turned share to the image of each atom."""
    total = np.zeros_like(tensors_al)
    for rotation, images in zip(symmetry.rotations, symmetry.images_ga, strict=True):
        total[images] += [[rotate(tensor, rotation) for tensor in of_atom] for of_atom in tensors_al]
    return total / len(symmetry)


def _as_tensors(terms_iac: Array, rotations: Array) -> dict[str, Array]:
    found = {"alpha": terms_iac[..., :3]}
    if terms_iac.shape[-1] > 3:
        found["beta"] = np.tensordot(terms_iac[..., 3:], PAIR_BASIS, axes=1)
    return {name: np.array([symmetrise(tensor, rotations) for tensor in tensors]) for name, tensors in found.items()}


def _adding_up(parts: Mapping[str, Array], totals: Mapping[str, Array]) -> dict[str, Array]:
    """The potentials are those of a coarser mesh, so a little is left over. It is shared out as the mean α is."""
    sizes = np.abs(np.trace(parts["alpha"], axis1=1, axis2=2))
    sizes = sizes / max(sizes.sum(), 1e-300)
    return {name: part + np.multiply.outer(sizes, totals[name] - part.sum(axis=0)) for name, part in parts.items()}


def shares_of(static: StaticResponse, kpoints: KPoints, totals: Mapping[str, Array]) -> Shares:
    """The shares of these tensors, which are α and perhaps β, as sums over these points."""
    _log.info("\nThe shares of the atoms and the bands.")
    ground, partition, beta = static.ground, _Partition(static), totals.get("beta")
    hamiltonian, system, size = ground.hamiltonian, ground.system, ground.system.orbital_count
    total_asx, shells = hamiltonian.with_position(static.focks[0]), int(np.prod(partition.shape))
    xc_dsx = static.kernel.quadratic(static.densities[0]) if beta is not None else np.zeros(())
    direction_da = None if beta is None else pack_pairs(beta) / max(np.linalg.norm(beta), 1e-6)

    def of_share(share: Sequence[slice]) -> Array:
        terms_iac, levels_n = np.zeros((shells + size, 3, 3 if beta is None else 9)), np.zeros((2, size))
        density = LatticeSum(hamiltonian.pairs)
        for frame in (f for p in share for f in ground.bands.frames(kpoints.vectors[p], kpoints.weights[p])):
            coupling, total_ax = FieldCoupling(ground, frame), total_asx[:, frame.spin]
            sources = -2 * coupling.first_source(hamiltonian.position_ax)
            if direction_da is None:
                p1 = -coupling.first_source(total_ax) / frame.excitations
            else:
                p1, second = coupling.second_source(total_ax)
                second = -6 * (second + 2 / 3 * frame.block(xc_dsx[:, frame.spin]))
                sources = np.concatenate([sources, second])
                density.add(frame.bloch, _density(frame, p1, np.tensordot(direction_da.T, second, 1)), frame.weights_k)
            np.add.at(terms_iac, partition.shells_i, _by_row(frame, partition.amplitudes(frame), p1, sources))
            terms_iac[shells:] += _by_band(frame, p1, sources)
            exists = frame.levels_kn < DROPPED_LEVEL / 2
            levels_n += frame.weights_k @ np.array([frame.levels_kn * exists, exists])
        return np.concatenate([terms_iac, levels_n, density.half], axis=None)

    summed = sum_over(of_share, shares(k_batches(len(kpoints), size)), "shares", size)
    terms, levels, half = np.split(summed, np.cumsum([(shells + size) * (9 if beta is None else 27), 2 * size]))
    terms_iac, (levels_n, counts_n) = terms.reshape(shells + size, 3, -1), levels.reshape(2, size)
    by_shell = {
        name: _with_the_symmetry(t.reshape(*partition.shape, *t.shape[1:]), system.charge_symmetry).reshape(t.shape)
        for name, t in _as_tensors(terms_iac[:shells], np.eye(3)[None]).items()
    }
    return Shares(
        {name: t.reshape(*partition.shape, *t.shape[1:]) for name, t in _adding_up(by_shell, totals).items()},
        _adding_up(_as_tensors(terms_iac[shells:][counts_n > 0], system.point_group), totals),
        levels_n[counts_n > 0] / counts_n[counts_n > 0],
        None if beta is None else ground.symmetrised(LatticeSum(hamiltonian.pairs).whole(half)),
    )
