"""The trial Fock matrix as the plain real array [s, n] that mixers combine.

It is the blocks at the k points, which saves a Fourier sum in each cycle and in a large cell much memory. Where the
mesh is dense it is the lattice matrix, so that a mixer's memory does not grow with the mesh; but not for spinors, whose
operator no one lattice matrix holds. For a restricted open
shell the density's blocks are appended and mixed along with it, as Roothaan's operator depends on them.
With the preconditioner, the potentials v of Σ v_f Q_f are appended, and the charges that the trial presumes.
"""

import numpy as np

from pbcscf._types import Array
from pbcscf.bands.kspace import KSpace
from pbcscf.ground.preconditioner.sites import Sites
from pbcscf.solvers.roothaan import open_shell_operator
from pbcscf.system.system import Spin, System


class Trials:
    def __init__(self, system: System, space: KSpace, lattice_size: int, sites: Sites | None) -> None:
        self._space, self._sites, size = space, sites, system.orbital_count
        self._shape = (system.channels, len(space.division.points), size, size)
        self._upper = np.triu(np.ones((size, size), dtype=bool)) if space.is_real else None
        self._weights_k = system.occupation * space.division.weights_k
        self.is_open_shell = system.spin is Spin.RESTRICTED_OPEN
        per_point = size * (size + 1) // 2 if space.is_real else size**2
        self._in_blocks = len(system.kpoints) * per_point <= lattice_size or system.spin is Spin.SPINOR
        self._holders = space.division.over_points(1.0)
        """The ranks whose dot products are added up. Each holds all that is appended."""
        self._count = sites.count if sites else 0
        self._appended = self._shape[1] * per_point * self.is_open_shell + 2 * self._count

    def packed(self, blocks_skmn: Array) -> Array:
        """A triangle if all is real; else the symmetric real part plus the antisymmetric imaginary one."""
        values = (
            blocks_skmn.real + blocks_skmn.imag
            if self._upper is None
            else np.array([m[self._upper] for m in _each(blocks_skmn)])
        )
        return values.reshape(len(blocks_skmn), -1)

    def unpacked(self, values_sn: Array) -> Array:
        if self._upper is None:
            matrices, blocks = values_sn.reshape(self._shape) / 2, np.empty(self._shape, dtype=complex)
            np.add(matrices, matrices.swapaxes(2, 3), out=blocks.real)
            np.subtract(matrices, matrices.swapaxes(2, 3), out=blocks.imag)
            return blocks
        matrices = _each(blocks := np.empty(self._shape))
        for matrix, values in zip(matrices, values_sn.reshape(len(matrices), -1), strict=True):
            matrix[self._upper] = matrix.T[self._upper] = values
        return blocks

    def of(self, fock_sx: Array, density_skmn: Array | None = None, frozen: Array | None = None) -> tuple[Array, Array]:
        """The trial, and its `operator`. It presumes no charges yet, and has no part along the `frozen` directions."""
        fock_skmn = self._space.blocks(fock_sx)
        if frozen is not None:
            fock_skmn -= np.tensordot(np.tensordot(frozen, fock_skmn, 4), frozen, 1)
        trial = self.packed(fock_skmn) if self._in_blocks else self._space.division.lattice_part(fock_sx)
        if not self.is_open_shell:
            return self._padded(trial), fock_skmn
        density_skmn = np.zeros_like(fock_skmn) if density_skmn is None else density_skmn
        return np.hstack([trial, self.packed(density_skmn)]), open_shell_operator(fock_skmn, density_skmn)

    def _padded(self, values_sn: Array) -> Array:
        return np.pad(values_sn, ((0, 0), (0, self._appended))) if self._appended else values_sn

    def potentials(self, trial: Array) -> Array:
        """[s, f]: a view of the trial's potentials v of Σ v_f Q_f, in Ha."""
        return trial[:, trial.shape[1] - 2 * self._count : trial.shape[1] - self._count]

    def charges(self, trial: Array) -> Array:
        """[s, f]: a view of the charges p that the trial presumes."""
        return trial[:, trial.shape[1] - self._count :]

    def fock_blocks(self, trial: Array) -> Array:
        """[s, k, i, j]: the trial's Fock matrix, without what is appended."""
        part = trial[:, : trial.shape[1] - self._appended]
        return self.unpacked(part) if self._in_blocks else self._space.blocks(self._space.division.lattice_matrix(part))

    def operator(self, trial: Array) -> Array:
        """The blocks whose orbitals are filled."""
        fock_skmn = self.fock_blocks(trial)
        if self.is_open_shell:
            return open_shell_operator(fock_skmn, self.unpacked(trial[:, -self._appended :]))
        if self._sites and self.potentials(trial).any():
            fock_skmn += self._sites.potential(self.potentials(trial))
        return fock_skmn

    def dual(self, density_sx: Array, density_skmn: Array, charges_sf: Array | float) -> Array:
        """The array whose dot product with a trial is Tr(F D)."""
        if self._in_blocks:
            weighted = density_skmn * self._weights_k[:, None, None]
            if self._upper is not None:
                weighted *= 2
                np.einsum("skii->ski", weighted)[:] /= 2
            dual = self._padded(self.packed(weighted))
        else:
            dual = self._padded(self._space.division.lattice_part(density_sx))
        self.potentials(dual)[:] = charges_sf / self._holders
        return dual


def _each(blocks_skmn: Array) -> Array:
    return blocks_skmn.reshape(-1, *blocks_skmn.shape[2:])
