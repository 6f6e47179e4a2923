"""Born charges and ∂α/∂u of all atoms at once, as the first and second derivatives of the forces in a field.

The response has the filled orbitals ψ as a series in the field, so no equation is solved for any displacement.
docs/theory/lattice-response.md derives the terms.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from pbcscf._types import Array
from pbcscf.bands.orthonormal import k_batches
from pbcscf.bands.spinors import spin_currents, traced
from pbcscf.ground.solution import Solution
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.lattice.bloch import LatticeSum
from pbcscf.hamiltonian.lattice.one_electron import two_centre_matrix
from pbcscf.response.field import FieldCoupling, paired
from pbcscf.runtime.work import shares, sum_over
from pbcscf.solvers.roothaan import dagger
from pbcscf.system.kpoints.irreducible import KPoints
from pbcscf.system.series import product
from pbcscf.system.system import Spin, System
from pbcscf.system.tensors import unpack_pairs

NUCLEAR = ("born_charges", "alpha_derivatives")
Values = Mapping[str, Array]


def with_sum_rules(tensors: Values, system: System) -> tuple[Values, dict[str, float]]:
    """The tensors with the acoustic sum rules Σ Z* = net charge and Σ ∂α/∂u = 0 imposed, and each one's largest excess.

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
    """The density matrix D = ψ ψ†, as a series in the field."""
    halves = psi @ dagger(psi[0])
    halves[0] /= 2
    if len(psi) > 4:
        halves[4:] += paired(np.matmul, psi[1:4], dagger(psi[1:4])) / 2
    return halves + dagger(halves)


def _pulay_gradient(psi: Array, chi: Array, slopes_xkmn: Array, weights_k: Array) -> Array:
    """[c, x, n]: the Pulay term −2 Re⟨Fψ|∂ψ/∂u⟩ in Ha/bohr, by order in the field, as function n moves along x."""
    moved = dagger(slopes_xkmn) @ chi[:, None]
    return -2 * product(lambda left, right: np.einsum("k,xkno->xn", weights_k, (left.conj() * right).real), moved, psi)


def nuclear_derivatives(
    ground: Solution, focks: list[Array], kpoints: KPoints, completion: int | None = None
) -> tuple[Values, dict[str, float]]:
    """The Born charges Z* = ∂μ/∂u in e, as [atom, field, displacement], from the potential A + F1.

    Given F2 too, also the Raman tensors ∂α/∂u in atomic units, as [atom, displacement, a, b]. The second result is by
    how much each missed its sum rule.
    """
    hamiltonian, pairs, length = ground.hamiltonian, ground.hamiltonian.pairs, 10 if len(focks) > 1 else 4
    slopes_x = two_centre_matrix("int1e_ipovlp", hamiltonian.unique, rank=1, parity=-1)

    has_currents = ground.system.spin is Spin.SPINOR

    def of_share(share: Sequence[slice]) -> Array:
        total, pulay_cxn = LatticeSum(pairs), np.zeros((length, 3, pairs.basis_size))
        for points in share:
            frames, densities = ground.bands.frames(kpoints.vectors[points], kpoints.weights[points], completion), []
            slopes_xkmn = frames[0].bloch.to_k(slopes_x, parity=-1)
            for frame in frames:
                psi, chi = _orbital_series(FieldCoupling(ground, frame), [fock[:, frame.spin] for fock in focks])
                pulay_cxn += _pulay_gradient(
                    frame.by_component(psi), frame.by_component(chi), slopes_xkmn, frame.weights_k
                )
                densities.append(traced(whole := _density(psi), pairs.basis_size))
                densities += list(spin_currents(whole)) if has_currents else []
            total.add(frames[0].bloch, np.stack(densities, axis=1), frames[0].weights_k)
        return np.append(pulay_cxn, total.half)

    size = ground.system.orbital_count
    summed = sum_over(of_share, shares(k_batches(len(kpoints), size)), "forces", size)
    pulay, half = np.split(summed, [length * 3 * pairs.basis_size])
    pulay_cax = np.add.reduceat(pulay.reshape(length, 3, -1), pairs.starts_a, axis=2).swapaxes(1, 2)
    half = half.reshape(length, (spins := len(ground.fock_sx)) + 3 * has_currents, -1)
    density_csx = LatticeSum(pairs).whole(half[:, :spins])
    currents_cax = LatticeSum(pairs).whole(half[:, spins:], -1) if has_currents else None
    del summed, half
    total = hamiltonian.gradient(density_csx, Gradient(pulay_cax, np.zeros((3, 3))), currents_cax).atoms_ax
    found = {"born_charges": ground.system.charges_a[:, None, None] * np.eye(3) - total[1:4].swapaxes(0, 1)}
    if len(focks) > 1:
        found["alpha_derivatives"] = -2 * unpack_pairs(total[4:]).transpose(2, 3, 0, 1)
    return with_sum_rules(found, ground.system)
