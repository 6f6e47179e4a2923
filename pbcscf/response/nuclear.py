"""Born charges and ∂α/∂u of all atoms at once, as the first and second derivatives of the forces in a field.

The response has the filled orbitals ψ as a series in the field, so no equation is solved for any displacement.
docs/theory/lattice-response.md derives the terms.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pbcscf._types import Array
from pbcscf.ground.orbitals import k_batches
from pbcscf.ground.solution import Solution
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.lattice.bloch import LatticeSum
from pbcscf.hamiltonian.lattice.one_electron import two_centre_matrix
from pbcscf.hamiltonian.recipe import LinearMap
from pbcscf.response.band_sums import BandSums, TensorSums, Values
from pbcscf.response.field import FieldCoupling, paired
from pbcscf.response.frame import frames_at
from pbcscf.runtime.work import shares, sum_over
from pbcscf.solvers.roothaan import dagger
from pbcscf.system.kpoints.irreducible import KPoints
from pbcscf.system.series import product
from pbcscf.system.system import System
from pbcscf.system.tensors import unpack_pairs

_log = logging.getLogger(__name__)
NUCLEAR = ("born_charges", "alpha_derivatives")
_DOUBT_IN_THE_SHARES = 0.2
_LEAST_NORM = np.sqrt(3)
"""For each atom, in atomic units. Errors are relative to this at least, as symmetry may make either tensor vanish."""


def _size(tensor: Array) -> float:
    return float(max(np.linalg.norm(tensor), _LEAST_NORM * np.sqrt(len(tensor))))


def relative_changes(before: Values, after: Values, solved: Values) -> dict[str, float]:
    return {name: float(np.linalg.norm(after[name] - before[name])) / _size(solved[name]) for name in solved}


def with_sum_rules(tensors: Values, system: System) -> tuple[Values, dict[str, float]]:
    """Moving all atoms together moves only the net charge. Also gives the largest component that was in excess.

    That is an error of the sums over k, so the atoms share it as they share the electrons that follow them.
    """
    following_a = np.maximum(system.charges_a - np.trace(tensors["born_charges"], axis1=1, axis2=2) / 3, 1e-3)
    charge = system.charges_a.sum() - sum(system.electrons_s)
    left = {name: t.sum(axis=0) - (charge * np.eye(3) if name == "born_charges" else 0) for name, t in tensors.items()}
    obeying = {name: t - np.multiply.outer(following_a / following_a.sum(), left[name]) for name, t in tensors.items()}
    return obeying, {name: float(np.abs(excess).max()) for name, excess in left.items()}


def _orbital_series(coupling: FieldCoupling, focks: list[Array]) -> tuple[Array, Array]:
    """[c, k, m, o] in the basis functions: ψ, and χ = (F + E · (A + i S_k/2)) ψ. The first Fock matrix holds A."""
    frame, filled = coupling.frame, coupling.frame.filled
    psi = np.zeros((4 if len(focks) == 1 else 10, *frame.levels_kn.shape, filled), dtype=complex)
    psi[0, :, :filled], chi = np.eye(filled), np.zeros_like(psi)
    if len(focks) == 1:
        psi[1:, :, filled:], chi[1:] = coupling.first_columns(focks[0])
    else:
        p1, source, driving = coupling.second_columns(focks[0])
        chi[1:4], chi[4:] = driving[..., :filled], frame.columns(focks[1])
        psi[1:4, :, filled:], psi[4:, :, filled:] = p1, -(source + frame.vo(chi[4:])) / frame.excitations
        psi[4:, :, :filled] = -paired(np.matmul, dagger(p1), p1) / 2
        chi[4:] += paired(np.matmul, driving[..., filled:], p1)
    return frame.orbitals_kmn @ psi, frame.orbitals_kmn @ (chi + frame.levels_kn[:, :, None] * psi)


def _density(psi: Array) -> Array:
    """The series of ψ ψ†."""
    halves = psi @ dagger(psi[0])
    halves[0] /= 2
    if len(psi) > 4:
        halves[4:] += paired(np.matmul, psi[1:4], dagger(psi[1:4])) / 2
    return halves + dagger(halves)


def _pulls(psi: Array, chi: Array, slopes_xkmn: Array, weights_k: Array) -> Array:
    """[c, x, n]: −2 Re ⟨χ|δψ⟩, where δψ is the change as basis function n moves along x."""
    moved = dagger(slopes_xkmn) @ chi[:, None]
    return -2 * product(lambda left, right: np.einsum("k,xkno->xn", weights_k, (left.conj() * right).real), moved, psi)


def _derivatives(sums: TensorSums, kpoints: KPoints, level: int | None = None) -> tuple[Values, dict[str, float]]:
    """In the potentials of `sums`: Z* [atom, field, displacement], and ∂α/∂u [atom, displacement, a, b] if asked."""
    ground, focks = sums.ground, [sums.total_asx(), *sums.focks[1 : 1 + sums.settings.raman]]
    hamiltonian, pairs, length = ground.hamiltonian, ground.hamiltonian.pairs, 10 if sums.settings.raman else 4
    slopes_x = two_centre_matrix("int1e_ipovlp", hamiltonian.unique, rank=1, parity=-1)

    def of_share(share: Sequence[slice]) -> Array:
        total, pulls_cxn = LatticeSum(pairs), np.zeros((length, 3, pairs.basis_size))
        for points in share:
            frames, densities = frames_at(ground, kpoints.vectors[points], kpoints.weights[points], level), []
            slopes_xkmn = frames[0].bloch.to_k(slopes_x, parity=-1)
            for frame in frames:
                psi, chi = _orbital_series(FieldCoupling(ground, frame), [fock[:, frame.spin] for fock in focks])
                pulls_cxn += _pulls(psi, chi, slopes_xkmn, frame.weights_k)
                densities.append(_density(psi))
            total.add(frames[0].bloch, np.stack(densities, axis=1), frames[0].weights_k)
        return np.append(pulls_cxn, total.half)

    summed = sum_over(of_share, shares(k_batches(len(kpoints), pairs.basis_size)), "forces", pairs.basis_size)
    pulls, half = np.split(summed, [length * 3 * pairs.basis_size])
    pulls_cax = np.add.reduceat(pulls.reshape(length, 3, -1), pairs.starts_a, axis=2).swapaxes(1, 2)
    density_csx = LatticeSum(pairs).whole(half.reshape(length, len(ground.fock_sx), -1))
    del summed, half
    total = hamiltonian.gradient(density_csx, Gradient(pulls_cax, np.zeros((3, 3)))).atoms_ax
    found = {"born_charges": ground.system.charges_a[:, None, None] * np.eye(3) - total[1:4].swapaxes(0, 1)}
    if sums.settings.raman:
        found["alpha_derivatives"] = -2 * unpack_pairs(total[4:]).transpose(2, 3, 0, 1)
    return with_sum_rules(found, ground.system)


@dataclass(frozen=True, eq=False)
class WithNuclei(BandSums):
    """The sums of the electronic tensors, and beside them those of the derivatives for the atoms."""

    ground: Solution
    electronic: TensorSums
    plain: TensorSums
    """The same without a scissor, which would itself have to move with the atoms."""
    solved: Values
    excess: Mapping[str, float]
    """By how much they missed their sum rules."""

    @classmethod
    def of(cls, electronic: TensorSums, plain: TensorSums) -> "WithNuclei":
        _log.info("\nBorn charges%s, from the forces in the field.", " and Raman tensors" * plain.settings.raman)
        return cls(
            electronic.ground, electronic, plain, *_derivatives(plain, plain.ground.system.kpoints.with_weight())
        )

    def over(self, kpoints: KPoints, rotations: Array, level: int | None = None) -> Values:
        is_solved = level is None and np.array_equal(kpoints.vectors, self.ground.kpoints)
        nuclear = self.solved if is_solved else _derivatives(self.plain, kpoints, level)[0]
        return {**self.electronic.over(kpoints, rotations, level), **nuclear}

    def changes(self, before: Values, after: Values) -> dict[str, float]:
        electronic = {name: tensor for name, tensor in before.items() if name not in NUCLEAR}
        return self.electronic.changes(electronic, after) | relative_changes(before, after, self.solved)

    def carried_to(self, probe: Solution) -> "WithNuclei":
        electronic = self.electronic.carried_to(probe)
        plain = electronic if self.plain is self.electronic else self.plain.carried_to(replace(probe, scissor=0))
        return WithNuclei(probe, electronic, plain, self.solved, self.excess)

    def changes_with(self, rougher: LinearMap) -> dict[str, float]:
        return self.electronic.changes_with(rougher)

    def sample(self) -> KPoints:
        return self.electronic.sample()

    def unseen_mesh_errors(self) -> dict[str, float]:
        """The atoms' shares in the excess of a sum rule are uncertain."""
        errors = self.electronic.unseen_mesh_errors()
        for name, tensor in self.solved.items():
            errors[name] = _DOUBT_IN_THE_SHARES * self.excess[name] / _size(tensor)
        return errors
