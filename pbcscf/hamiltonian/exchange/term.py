"""Exact exchange in lattice space. docs/theory/exchange.md gives the method.

The work is one contraction for each symmetry-unique pair of atoms within the kernel's range. The result is a lattice
matrix, with exact bands and k-derivatives like any other.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.exchange.gradient import range_gradient
from pbcscf.hamiltonian.exchange.kernel import (
    Edge,
    is_cut_by_choice,
    kernel_radius,
    radius_of_the_mesh,
    radius_strain,
    warn_of_a_thin_mesh,
)
from pbcscf.hamiltonian.exchange.memory import exchange_memory
from pbcscf.hamiltonian.exchange.ranges import Range, built_range
from pbcscf.hamiltonian.exchange.supercell_images import SupercellImages
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.precision import CellAccuracy, cell_accuracy, pair_accuracy
from pbcscf.hamiltonian.recipe import Extent, LinearMap, Part, Recipe, Setup
from pbcscf.hamiltonian.term import QuadraticTerm
from pbcscf.runtime.work import Held
from pbcscf.system.series import each_order
from pbcscf.system.system import System

_RIM, _BEYOND_OTHER_TERMS = 0.7, 14.0
"""The rim starts at this share of the radius. Beyond the second, in bohr, F holds little but exchange."""
_HANDOVER, _LEAST_RADIUS_TO_MIX = Edge(7.0, 1.4), 20.0
"""In bohr: where the mixed fit goes from pairs to cells, and from which range of the kernel that pays in a crystal."""
ROUNDING_OF_CELLS = 1e-7
"""In Ha. With no tighter scf_tolerance, the fit by cells takes single precision between neighbours too."""
_SHORTER = 0.8
"""The share of a program-chosen range that is kept in the coarser term that shows its error."""


class ExactExchange(QuadraticTerm):
    """E = −½ Σ_s Tr(D_s K[D_s]) in Ha, with K_mn = Σ (mi|jn) D_ij. It is its own space: `rho` is the symmetrised D."""

    name = "exact exchange"

    def __init__(self, setup: Setup, ranges: Sequence[Range]) -> None:
        """The ranges may have been built for another share of exact exchange."""
        self._setup, self._unique, self.ranges, self.space = setup, setup.wide, ranges, self
        self._radius = kernel_radius(setup.system)

    def truncation_error(self, density_csx: Array, fock_csx: Array, rank: int) -> Array:
        """The energy of the outer rim of the kernel's sphere stands for that of all beyond it."""
        if self._radius < radius_of_the_mesh(self._setup.system)[0]:
            return super().truncation_error(density_csx, fock_csx, rank)
        pairs, rho = self._unique.pairs, self.rho(density_csx, rank)
        rim_x = pairs.spread(np.linalg.norm(pairs.vectors, axis=1) > _RIM * self._radius)
        if _RIM * self._radius < _BEYOND_OTHER_TERMS:
            fock_csx = self.matrix(self.linear(rho, rank), rank)
        return np.tensordot(fock_csx * rim_x, rho, ((1, 2), (1, 2))) / 2

    def rho(self, density_csx: Array, rank: int) -> Array:
        return self._unique.symmetrise(density_csx, rank)

    def matrix(self, potential: Array, rank: int) -> Array:
        return self._unique.symmetrise(self._unique.pairs.hermitian_part(potential), rank)

    def linear(self, rho: Array, rank: int) -> Array:
        return self._exchange(self.ranges, rho)

    def _exchange(self, ranges: Sequence[Range], rho: Array) -> Array:
        density_cx = rho.reshape(-1, rho.shape[-1])
        exchange_cx = np.zeros(density_cx.shape)
        for part in ranges:
            scale = part.kernel.scale_to(self._setup.system.functional)
            part.for_builds.add_exchange(density_cx, exchange_cx, -rho.shape[1] / 2 * scale)
        return Held.completed(exchange_cx, "exact exchange").reshape(rho.shape)

    def anti_hermitian(self, density_csx: Array, rank: int) -> Array:
        unique = self._unique
        exchange_csx = self.linear(unique.symmetrise(density_csx, rank, parity=-1), rank)
        return unique.symmetrise(unique.pairs.hermitian_part(exchange_csx, parity=-1), rank, parity=-1)

    def gradient(self, density_csx: Array) -> Gradient:
        system, rho = self._setup.system, each_order(self.rho, density_csx)
        total = Gradient.zero(len(rho), len(system.species_a))
        for part in self.ranges:
            gradient, on_radius = range_gradient(part, self._unique.symmetry, rho)
            if part is self.ranges[-1]:
                gradient += Gradient(0 * gradient.atoms_ax, on_radius * radius_strain(system))
            total += -rho.shape[1] / 2 * part.kernel.scale_to(system.functional) * gradient
        return total

    def coarser_fit(self) -> LinearMap:
        """From a density, to the change of its Fock matrix if the fit by cells were coarser and its range shorter."""
        system, own = self._setup.system, self.ranges[-1]
        assert isinstance(own.accuracy, CellAccuracy)
        outer = Edge.of(system.functional, self._radius * (_SHORTER if is_cut_by_choice(system) else 1))
        rough = built_range(replace(self._setup, spare_memory=0), own.accuracy.coarser_fit(), outer, own.kernel.inner)

        def change(density_csx: Array, rank: int) -> Array:
            rho = self.rho(density_csx, rank)
            return self.matrix(self._exchange([rough], rho) - self._exchange([own], rho), rank)

        return change


def _ranges(setup: Setup) -> list[Range]:
    system, least_overlap = setup.system, setup.anchor.least_overlap
    precision, outer = system.settings.precision, Edge.of(system.functional, kernel_radius(system))
    if system.exchange_fit == "cells":
        by_cells = cell_accuracy(precision, least_overlap)
        if system.settings.scf_tolerance >= ROUNDING_OF_CELLS:
            by_cells = replace(by_cells, double_precision_range=0.1)
        return [built_range(setup, by_cells, outer, name="cells")]
    by_pairs = pair_accuracy(precision, least_overlap)
    if system.exchange_fit == "pairs" or system.structure.dimension < 3 or outer.radius < _LEAST_RADIUS_TO_MIX:
        return [built_range(setup, by_pairs, outer, name="pairs")]
    # What lies beyond is a small part of the whole, and is smooth.
    by_cells = cell_accuracy(100 * precision, least_overlap)
    by_cells = replace(
        by_cells, least_component=0.75 * by_cells.least_component, least_coupling=by_cells.least_coupling / 6
    )
    return [
        built_range(setup, by_pairs, _HANDOVER, name="near pairs"),
        built_range(setup, by_cells, outer, _HANDOVER, "far cells"),
    ]


def _build(setup: Setup) -> Part:
    warn_of_a_thin_mesh(setup.system)
    earlier = [term.ranges for term in setup.earlier_terms if isinstance(term, ExactExchange)]
    exchange = ExactExchange(replace(setup, earlier_terms=()), ranges := earlier[0] if earlier else _ranges(setup))
    has_cells = isinstance(ranges[-1].accuracy, CellAccuracy)
    fit = (
        f"pairs up to {_HANDOVER.radius:g} bohr and by cells beyond"
        if ranges[1:]
        else "cells"
        if has_cells
        else "pairs"
    )
    setup.description["exact exchange"] = f"kernel cut at {kernel_radius(setup.system):.1f} bohr; fitted by {fit}"
    return Part([exchange], exchange.gradient, exchange.coarser_fit if has_cells else None)


def _extent(system: System, others: Extent, threshold: float) -> Extent:
    return others._replace(images=SupercellImages(system, threshold))


LATTICE_EXCHANGE = Recipe(lambda system: system.has_lattice_exchange, _build, exchange_memory, extent=_extent)
