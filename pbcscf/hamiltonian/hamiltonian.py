"""A sum of terms: lattice density → energy and lattice Fock matrix, and the same for a perturbation."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.anchor import Anchor
from pbcscf.hamiltonian.cores.spin_orbit import SpinOrbit
from pbcscf.hamiltonian.gradient import Gradient, GradientOf, field_gradient
from pbcscf.hamiltonian.lattice.one_electron import position_blocks
from pbcscf.hamiltonian.lattice.pairs import PairList
from pbcscf.hamiltonian.lattice.unique_pairs import UniquePairs
from pbcscf.hamiltonian.recipe import LinearMap
from pbcscf.hamiltonian.term import Kernel, OnUniqueBlocks, Space, Term, UniqueBlocks
from pbcscf.runtime.work import agreed
from pbcscf.system.tensors import ANY_PAIR


def _first_steps(spaces: Iterable[Space]) -> list[Space]:
    return list(dict.fromkeys(space.blocks if isinstance(space, OnUniqueBlocks) else space for space in spaces))


def _in_spaces(spaces: Iterable[Space], density_csx: Array, rank: int) -> dict[Space, Array]:
    own = dict.fromkeys(spaces)
    first = {space: space.rho(density_csx, rank) for space in _first_steps(own)}
    return {s: s.from_blocks(first[s.blocks], rank) if isinstance(s, OnUniqueBlocks) else first[s] for s in own}


def _added(parts: Iterable[Array], shape: tuple[int, ...]) -> Array:
    """These arrays are large, so the first takes up the others if it is new. They are taken one at a time."""
    total = None
    for part in parts:
        if total is not None:
            total += part
        else:
            total = part if part.shape[:2] == shape[:2] and part.flags.writeable else part + np.zeros((*shape[:2], 1))
    return np.zeros(shape) if total is None else total


@agreed
def _matrix(potentials: Iterable[tuple[Space, Array]], rank: int, shape: tuple[int, ...]) -> Array:
    by_space: dict[Space, list[Array]] = {}
    for space, potential in potentials:
        by_space.setdefault(space, []).append(potential)

    def in_blocks(blocks: UniqueBlocks) -> Iterator[Array]:
        for space, own in by_space.items():
            if isinstance(space, OnUniqueBlocks) and space.blocks == blocks:
                yield space.to_blocks(reduce(add, own), rank)
        yield from map(_read_only, by_space.get(blocks, []))

    def matrices() -> Iterator[Array]:
        for space in _first_steps(by_space):
            if isinstance(space, UniqueBlocks):
                yield space.matrix(_added(in_blocks(space), shape), rank)
            else:
                matrix = space.matrix(total := reduce(add, by_space[space]), rank)
                yield _read_only(matrix) if np.may_share_memory(matrix, total) else matrix

    return _added(matrices(), shape)


def _read_only(array: Array) -> Array:
    return np.broadcast_to(array, array.shape)


@agreed
def _by_name(energies: Sequence[tuple[str, float]]) -> dict[str, float]:
    return {name: sum(energy for other, energy in energies if other == name) for name, _ in energies}


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    unique: UniquePairs
    overlap_x: Array
    terms: Sequence[Term]
    description: dict[str, str]
    """The grids and thresholds that were chosen, for the log."""
    gradients: Sequence[GradientOf]
    """Their sum is the gradient of all terms."""
    anchor: Anchor
    grid_shape: tuple[int, ...]
    coarser_fit: Callable[[], LinearMap] | None = None
    """The `Part.coarser_fit` of the part that has one."""
    with_flips: UniquePairs | None = None
    """In an antiferromagnet: the same pairs under its whole group, half of which exchanges the spins."""
    spin_orbit: SpinOrbit | None = None

    @property
    def pairs(self) -> PairList:
        return self.unique.pairs

    @property
    def least_overlap(self) -> float:
        return self.anchor.least_overlap

    @cached_property
    def _position_blocks(self) -> list[Array]:
        return position_blocks(self.unique)

    @cached_property
    def position_ax(self) -> Array:
        """A = ⟨m| r − c |n⟩ in bohr, the lattice-periodic part of the position operator; see `position_blocks`."""
        return self.with_position()[:, 0]

    def with_position(self, fock_asx: Array | None = None, in_place: bool = False) -> Array:
        """[a, s, x]: the position matrix A plus the first-order Fock matrix, in bohr. This keeps no copy of A."""
        if fock_asx is None:
            return self.unique.expand(self._position_blocks, rank=1)[:, None]
        blocks = [np.repeat(part[:, None], fock_asx.shape[1], axis=1) for part in self._position_blocks]
        return self.unique.expand(blocks, rank=1, onto=fock_asx if in_place else fock_asx.copy())

    def build(self, density_sx: Array) -> tuple[dict[str, float], Array]:
        """The energy of each term for one cell, and the Fock matrix F = ∂E/∂D, both in Ha."""
        rhos = _in_spaces((term.space for term in self.terms), density_sx[None], 0)
        results = [(term, *term.evaluate(rhos[term.space])) for term in self.terms]
        rhos.clear()
        fock_csx = _matrix(((term.space, potential) for term, _, potential in results), 0, (1, *density_sx.shape))
        return _by_name([(term.name, energy) for term, energy, _ in results]), self._with_spins_alike(fock_csx[0])

    def _with_spins_alike(self, fock_sx: Array) -> Array:
        """The mean over the spins must be even under the flips, and their difference odd."""
        if self.with_flips is None:
            return fock_sx
        even_sx = self.with_flips.symmetrise(fock_sx[None])[0]
        odd_x = (fock_sx[0] - even_sx[0] - fock_sx[1] + even_sx[1]) / 2
        return even_sx.mean(axis=0) + np.array([odd_x, -odd_x])

    def gradient(self, density_csx: Array, orthonormality: Gradient, currents_cax: Array | None = None) -> Gradient:
        """The whole gradient of a series: the terms, the electric field, and the Pulay term that keeps D S D = D.

        Spinors give their spin currents too.
        """
        total = orthonormality
        if self.spin_orbit and currents_cax is not None:
            total += self.spin_orbit.gradient(currents_cax)
        for gradient_of in self.gradients:
            total += gradient_of(density_csx)
        if len(density_csx) > 1:
            total += field_gradient(self.unique, density_csx)
        return total.symmetrised((self.with_flips or self.unique).symmetry)

    def linearise(self, density_sx: Array) -> "ResponseKernel":
        rhos = _in_spaces((term.space for term in self.terms), density_sx[None], 0)
        kernels = [(term.space, term.kernel(rhos[term.space])) for term in self.terms]
        return ResponseKernel([(space, kernel) for space, kernel in kernels if kernel is not None])


@dataclass(frozen=True, eq=False)
class ResponseKernel:
    """The Taylor coefficients of F and E about a ground state, on lattice matrices."""

    kernels: Sequence[tuple[Space, Kernel]]

    def linear(self, density_csx: Array, rank: int) -> Array:
        """dF/dD applied to a perturbation that turns as a scalar, a vector or a packed pair."""
        rhos, shape = _in_spaces((space for space, _ in self.kernels), density_csx, rank), density_csx.shape
        del density_csx  # if it was made for this call alone, its memory now serves the result
        potentials = ((space, kernel.linear(rhos[space], rank)) for space, kernel in self.kernels)
        return _matrix(potentials, rank, shape)

    @agreed
    def anti_hermitian(self, density_csx: Array, rank: int) -> Array:
        """dF/dD applied to the anti-Hermitian part that a density has when it varies in time."""
        return np.sum([kernel.anti_hermitian(density_csx, rank) for _, kernel in self.kernels], axis=0)

    def truncation_error(self, density_csx: Array, fock_csx: Array, rank: int) -> Array:
        return np.sum([kernel.truncation_error(density_csx, fock_csx, rank) for _, kernel in self.kernels], axis=0)

    def _nonlinear(self, densities: Sequence[Array]) -> list[tuple[Space, Kernel, list[Array]]]:
        chosen = [(space, kernel) for space, kernel in self.kernels if type(kernel).quadratic is not Kernel.quadratic]
        distinct = {id(density): density for density in densities}
        rhos = {key: _in_spaces((space for space, _ in chosen), density, 1) for key, density in distinct.items()}
        return [(space, kernel, [rhos[id(density)][space] for density in densities]) for space, kernel in chosen]

    def quadratic(self, density_asx: Array, density_bsx: Array | None = None) -> Array:
        """The part of a second-order Fock matrix that the first-order densities fix.

        That is k_xc ρ_a ρ_b as nine pairs; or for one density k_xc ρ1²/2, as packed pairs.
        """
        rank, count, more = (2, 6, []) if density_bsx is None else (ANY_PAIR, 9, [density_bsx])
        parts = self._nonlinear([density_asx, *more])
        potentials = [(space, kernel.quadratic(f[0], f[1] if more else None)) for space, kernel, f in parts]
        return _matrix(((s, v) for s, v in potentials if v is not None), rank, (count, *density_asx.shape[1:]))

    def cubic(self, density_asx: Array) -> Array:
        """[d, a]: ½ ∫ k_xc ρ_b ρ_c ρ_a with bc packed, for β: Tr(`quadratic` D_a) without six lattice matrices."""
        return sum((kernel.cubic(f[0]) for _, kernel, f in self._nonlinear([density_asx])), np.zeros((6, 3)))

    def quartic(self, densities: Sequence[Array]) -> Array:
        """[a, b, c, d]: ∫ l_xc ρ_a ρ_b ρ_c ρ_d with l_xc = δ⁴E_xc/δρ⁴, for γ."""
        return sum((kernel.quartic(rhos) for _, kernel, rhos in self._nonlinear(densities)), np.zeros((3,) * 4))

    def noise(self, density_asx: Array) -> Array:
        """The norms of the errors that the quadrature leaves in β and in γ."""
        noisy = ((kernel, space.rho(density_asx, 1)) for space, kernel in self.kernels if kernel.is_noisy)
        return np.sqrt(sum((kernel.variances(rho) for kernel, rho in noisy), np.zeros(2)))
