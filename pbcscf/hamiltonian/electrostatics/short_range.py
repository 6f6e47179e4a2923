"""The electrostatics of the compact densities that the plane waves leave out: that with the kernel erfc(ωr)/r.

On its own atom a compact density meets itself and the ion exactly. All else sees only its long waves, and so meets a
stand-in: a few Gaussians with the same multipoles, and the same transform as far as a smooth density can tell.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.electrostatics.ions import short_range_charge, short_range_potential
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.integrals.harmonics import ScaledShell, monomial_count, solid_harmonics
from pbcscf.hamiltonian.integrals.libcint import two_centre
from pbcscf.hamiltonian.lattice.pairs import runs_of
from pbcscf.hamiltonian.one_centre.compact_density import CompactDensity
from pbcscf.hamiltonian.one_centre.split import HIGHEST_L, Split, interpolation_exponents
from pbcscf.hamiltonian.resolution import Resolution
from pbcscf.runtime.work import map_over
from pbcscf.system.series import product
from pbcscf.system.system import System

_GAUSSIANS = 10
"""In a stand-in, for each LM. Each one more gains a factor of about 6."""
_HIGHEST_L_BETWEEN = 3
"""Of two stand-ins that meet each other. The kernel leaves next to nothing of the higher multipoles."""
_STEP = 0.12
"""In ln G. The trapezoidal rule is then exact to rounding for Gaussians."""
_L_M = np.repeat(np.arange(HIGHEST_L + 1), 2 * np.arange(HIGHEST_L + 1) + 1)


class _OnSite(NamedTuple):
    """Matrices on the radial functions of each L."""

    stand_in: list[Array]
    repulsion: list[Array]
    """Factors F of the energy ½ |F c|²."""
    attraction_x: Array


@lru_cache(maxsize=64)
def _on_site(split: Split, sharpest: float, omega: float) -> _OnSite:
    highest = 2 * max(shell.exponents.max() for shell in split.species.shells)
    numbers = np.exp(np.arange(np.log(1e-4), np.log(16 * np.sqrt(highest)), _STEP))
    weights = _STEP * numbers**3 / (2 * np.pi) ** 3
    kernel = -4 * np.pi * np.expm1(-(numbers**2) / (4 * omega**2)) / numbers**2
    long = np.linspace(0, np.sqrt(100 * sharpest), 80)
    gaussians = np.exp(-(long[:, None] ** 2) / (4 * interpolation_exponents(sharpest, _GAUSSIANS)))
    stand_in, repulsion = [], []
    for l in range(HIGHEST_L + 1):
        # A smooth density falls so, and the multipoles, at G = 0, must be exact.
        seen = np.append(1e3, (long[1:] ** 2 / (4 * sharpest)) ** (l / 2) * np.exp(-(long[1:] ** 2) / (5 * sharpest)))
        fitting = np.linalg.pinv(seen[:, None] * gaussians, 1e-11) * seen
        stand_in.append(fitting @ split.radial_transforms(l, long))
        repulsion.append((np.sqrt(weights * kernel) * numbers**l)[:, None] * split.radial_transforms(l, numbers))
    ion = short_range_potential(split.species, omega**2, np.append(0, numbers**2))[1:]
    attraction = np.sqrt(4 * np.pi) * (weights * ion) @ split.radial_transforms(0, numbers)
    return _OnSite(stand_in, repulsion, np.pad(attraction, (0, split.size - len(attraction))))


class ShortRange:
    """A stand-in is [c, atom, exponent, LM], over the atoms that have a compact density."""

    def __init__(self, system: System, compact: CompactDensity, resolution: Resolution, omega: float) -> None:
        self._system, self._compact, self._omega = system, compact, omega
        self.atoms = np.array(list(compact.splits))
        self._rows = {atom: row for row, atom in enumerate(compact.splits)}
        self._on_site = {split: _on_site(split, resolution.sharpest, omega) for split in compact.atoms_of}
        self.exponents_i = interpolation_exponents(resolution.sharpest, _GAUSSIANS)
        self._norms_im = (2 * self.exponents_i[:, None]) ** _L_M * (self.exponents_i[:, None] / np.pi) ** 1.5
        self._shells = [
            ScaledShell(l, self.exponents_i, np.diag(self._norms_im[:, l**2])) for l in range(HIGHEST_L + 1)
        ]
        places = np.arange(self._norms_im.size).reshape(self._norms_im.shape)
        self._order = np.concatenate([places[:, l**2 : (l + 1) ** 2] for l in range(HIGHEST_L + 1)], axis=None)
        """Where each function of the `_shells` lies in a stand-in."""
        self._between = self._order[: _GAUSSIANS * (_HIGHEST_L_BETWEEN + 1) ** 2]
        size = monomial_count(HIGHEST_L)
        harmonics = [np.pad(h := solid_harmonics(l), ((0, 0), (0, size - h.shape[1]))) for l in range(HIGHEST_L + 1)]
        self._polynomials_imk = self._norms_im[..., None] * np.vstack(harmonics)
        self._decay, self._width = np.log(100 / resolution.precision), 1 / resolution.sharpest
        self._ions_ak = np.array(map_over(self._potential_of_the_ions, self.atoms.tolist(), "compact density"))
        self._pairs = [(atom, *other) for atom in self._rows for other in self._neighbours(atom)]
        self._blocks = map_over(self._block, [vectors for *_, vectors in self._pairs], "compact density")

    def _block(self, vectors: Array) -> Array:
        return self._repulsion("int2c2e", vectors)[0].sum(axis=0)

    def _sites(self, atom: int, width: float) -> Iterator[tuple[int, Array]]:
        """Each other atom that a charge of this squared width meets, with the vectors to its images."""
        structure = self._system.structure
        atoms, _, vectors = structure.sites_near(structure.positions[atom], np.sqrt(self._decay * width))
        others = np.flatnonzero(np.linalg.norm(vectors, axis=1) > 1e-8)
        others = others[np.argsort(atoms[others], kind="stable")]
        return ((int(atoms[others[run.start]]), vectors[others[run]]) for run in runs_of(atoms[others]))

    def _neighbours(self, atom: int) -> Iterator[tuple[int, Array]]:
        """One of each pair and its reverse."""
        sites = self._sites(atom, 1 / self._omega**2 + 2 * self._width)
        return ((other, vectors) for other, vectors in sites if other in self._rows and other >= atom)

    def _repulsion(self, name: str, vectors: Array, components: int = 1) -> Array:
        shells = self._shells[: _HIGHEST_L_BETWEEN + 1]
        return two_centre(name, shells, shells, vectors, components, -self._omega)

    def _ions_near(self, name: str, atom: int, components: int = 1) -> Iterator[tuple[int, Array, Array]]:
        """With the integrals [component, image, function of the stand-in]."""
        widest = max(2 * species.ion.local_radius**2 for species in self._system.species.values())
        for other, vectors in self._sites(atom, max(1 / self._omega**2, 1.3 * widest) + 2 * self._width):
            charge = short_range_charge(self._system.species_a[other], self._omega**2)
            yield other, vectors, two_centre(name, self._shells, [charge], vectors, components)[..., 0]

    def _potential_of_the_ions(self, atom: int) -> Array:
        total = np.zeros(len(self._order))
        for _, _, integrals in self._ions_near("int2c2e", atom):
            total[self._order] += integrals[0].sum(axis=0)
        return total

    def stand_ins(self, compact_cx: Array) -> Array:
        own = self._on_site.items()
        return np.concatenate([s.applied(m.stand_in, self._compact.of_species(s, compact_cx)) for s, m in own], axis=1)

    def polynomials(self, stand_ins_caim: Array) -> Array:
        """[c, exponent, atom, monomial]"""
        return stand_ins_caim.swapaxes(1, 2) @ self._polynomials_imk

    def potential(
        self, compact_cx: Array, stand_ins_caim: Array, moments_ciak: Array, ions: bool
    ) -> tuple[float, Array]:
        """The short-range energy; and its potential, with that whose moments under the stand-ins are given."""
        stand_ins_cak = stand_ins_caim.reshape(*stand_ins_caim.shape[:2], -1)
        near_cak, low_cak = np.zeros_like(stand_ins_cak), stand_ins_cak[..., self._between]
        for (atom, other, _), block in zip(self._pairs, self._blocks, strict=True):
            near_cak[:, self._rows[atom], self._between] += low_cak[:, self._rows[other]] @ block.T
            if other != atom:
                near_cak[:, self._rows[other], self._between] += low_cak[:, self._rows[atom]] @ block
        energy = float(np.vdot(stand_ins_cak, near_cak / 2 + ions * self._ions_ak))
        far_caim = (moments_ciak @ self._polynomials_imk.swapaxes(1, 2)).swapaxes(1, 2)
        total_caim = far_caim + (near_cak + ions * self._ions_ak).reshape(far_caim.shape)
        potential_cx = np.empty(compact_cx.shape)
        for split, matrices in self._on_site.items():
            own_cax = self._compact.of_species(split, compact_cx)
            rows = [self._rows[atom] for atom in self._compact.atoms_of[split].tolist()]
            repulsion_cax = split.applied_back(matrices.repulsion, split.applied(matrices.repulsion, own_cax))
            energy += float(np.vdot(own_cax, repulsion_cax / 2 + ions * matrices.attraction_x))
            repulsion_cax += split.applied_back(matrices.stand_in, total_caim[:, rows]) + ions * matrices.attraction_x
            self._compact.of_species(split, potential_cx)[...] = repulsion_cax
        return energy, potential_cx

    def gradient(self, stand_ins_caim: Array) -> Gradient:
        """For a series of stand-ins that move rigidly."""
        count, stand_ins_cak = len(self._system.species_a), stand_ins_caim.reshape(*stand_ins_caim.shape[:2], -1)

        def of_atom(atom: int) -> Gradient:
            own_ck, total = stand_ins_cak[:, self._rows[atom]], Gradient.zero(len(stand_ins_cak), count)
            for other, vectors, slopes_xsk in self._ions_near("int2c2e_ip1", atom, 3):
                slopes_csx = (slopes_xsk @ own_ck[:, self._order].T).T
                total += Gradient.from_sites(count, atom, np.full(len(vectors), other), vectors, slopes_csx)
            for other, vectors in self._neighbours(atom):
                others_kc = stand_ins_cak[:, self._rows[other], self._between].T
                weighted_csxk = (self._repulsion("int2c2e_ip1", vectors, 3) @ others_kc).transpose(3, 1, 0, 2)
                slopes_csx = product(np.matmul, weighted_csxk, own_ck[:, self._between]) / (1 + (other == atom))
                total += Gradient.from_sites(count, atom, np.full(len(vectors), other), vectors, slopes_csx)
            return total

        return sum(map_over(of_atom, self.atoms.tolist(), "forces"), Gradient.zero(len(stand_ins_cak), count))
