"""Exact exchange over one range of distances, by one of the two fits. Ranges add up to the whole kernel."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.exchange.atom_fit import PairFitter
from pbcscf.hamiltonian.exchange.cell_fit import CellFitter
from pbcscf.hamiltonian.exchange.contraction import Contraction, Partner
from pbcscf.hamiltonian.exchange.convolution import Convolution
from pbcscf.hamiltonian.exchange.couplings import CellCoupling, Coupling, PairCoupling
from pbcscf.hamiltonian.exchange.fit import AtomFit, Fitter, with_images
from pbcscf.hamiltonian.exchange.frozen import Frozen
from pbcscf.hamiltonian.exchange.kernel import Edge, TruncatedKernel
from pbcscf.hamiltonian.exchange.supercell_images import COARSE_RADIUS, SupercellImages
from pbcscf.hamiltonian.exchange.tiles import TiledContraction
from pbcscf.hamiltonian.lattice.one_electron import overlap_reach
from pbcscf.hamiltonian.lattice.pairs import PairList
from pbcscf.hamiltonian.lattice.unique_pairs import UniquePairs
from pbcscf.hamiltonian.precision import CellAccuracy, PairAccuracy
from pbcscf.hamiltonian.recipe import Setup
from pbcscf.runtime.work import Held

_BOND_RANGE = 5.0
"""In bohr. Beyond it the squared density matrix falls at least as 1/r⁴, even in a metal."""


@dataclass(frozen=True, eq=False)
class Range:
    accuracy: PairAccuracy | CellAccuracy
    kernel: TruncatedKernel
    fitter: Fitter
    fits: Sequence[AtomFit]
    far: PairList
    """The atoms that the kernel may couple."""
    is_coupled_p: Array
    contraction: Contraction
    for_builds: Contraction | TiledContraction

    def least_coupling(self, vector: Array) -> float:
        return _least_coupling(self.accuracy, vector)


def _least_coupling(accuracy: PairAccuracy | CellAccuracy, vector: Array) -> float:
    return accuracy.least_coupling * max(1, float(np.linalg.norm(vector)) / _BOND_RANGE) ** 4


@dataclass(frozen=True, eq=False)
class _Coupler:
    accuracy: PairAccuracy | CellAccuracy
    kernel: TruncatedKernel
    fits: Sequence[AtomFit]
    sizes_p2: Array
    """The `sizes` of each coupling: given if they are frozen, and else noted here."""
    is_frozen: bool
    radius_of_the_mesh: float

    def __call__(self, partner: Partner) -> Coupling | None:
        own, other, accuracy = self.fits[partner.own], self.fits[partner.other], self.accuracy
        sizes = self.sizes_p2[partner.pair].tolist() if self.is_frozen else []
        if not all(sizes):
            return None
        integrals = partner.copies * self.kernel.integrals(own.gaussians, other.gaussians, partner.vector)
        # On a coarse mesh the density matrix repeats before it has fallen.
        is_small = min(float(np.linalg.norm(partner.vector)), self.radius_of_the_mesh) > accuracy.double_precision_range
        least = partner.copies * _least_coupling(accuracy, partner.vector)
        kernel_uv = own.auxiliary_mu.T @ (integrals @ other.auxiliary_mu)
        kind = CellCoupling if isinstance(accuracy, CellAccuracy) else PairCoupling
        coupling = kind.of(own, other, kernel_uv, least, np.float32 if is_small else np.float64, sizes)
        self.sizes_p2[partner.pair] = coupling.sizes if coupling else 0
        return coupling


def built_range(
    setup: Setup, accuracy: PairAccuracy | CellAccuracy, outer: Edge, inner: Edge | None = None, name: str = ""
) -> Range:
    """Under a `name` it shares its choices with the anchor."""
    frozen: Frozen | None = setup.anchor.choices.get(name)
    system, symmetry, species = setup.system, setup.wide.symmetry, setup.system.species
    fitter: Fitter = (
        CellFitter(system, accuracy, frozen)
        if isinstance(accuracy, CellAccuracy)
        else PairFitter(system, accuracy, frozen)
    )
    fits = with_images(fitter.unique_fits(), fitter.near, symmetry)
    tails = np.sqrt(accuracy.tails / min(fit.gaussians.exponents_s.min() for fit in fits))
    kernel = TruncatedKernel(system.functional, outer, inner, tails)
    far = PairList(system.structure, species, {(a, b): kernel.range for a in species for b in species})
    unique, multiplicities = UniquePairs(far, symmetry).multiplicities()
    partners = [
        Partner(int(far.left[pair]), int(far.right[pair]), far.cells[pair], far.vectors[pair], copies, pair)
        for pair, copies in zip(unique.tolist(), multiplicities, strict=True)
    ]
    sizes_p2 = frozen.of_couplings(far) if frozen else np.zeros((len(far), 2), dtype=int)
    images = SupercellImages(system, setup.threshold)

    couple = _Coupler(accuracy, kernel, fits, sizes_p2, bool(frozen), images.radius)
    extent = images.extent(max(overlap_reach(species, setup.threshold).values()), outer.radius)
    is_tiled = isinstance(accuracy, PairAccuracy) and outer.radius >= COARSE_RADIUS
    convolution = Convolution(setup.wide.pairs, images, extent)
    contraction = Contraction(
        convolution, fitter.near, fits, partners, couple, 0 if is_tiled else setup.spare_memory / 2
    )
    if not frozen:
        all_sizes_p2 = Held.completed(sizes_p2[unique].astype(float), "exchange kernel").astype(int)
        frozen = Frozen(fitter.near, fits, far, symmetry, unique, all_sizes_p2)
        setup.anchor.choices.update({name: frozen} if name else {})
    setup.spare_memory -= contraction.kept_bytes
    for_builds = TiledContraction(setup.wide.pairs, images, contraction) if is_tiled else contraction
    return Range(accuracy, kernel, fitter, fits, far, frozen.of_couplings(far)[:, 0] > 0, contraction, for_builds)
