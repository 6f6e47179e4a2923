"""The memory of exact exchange, from the usual sizes of its fits."""

import numpy as np

from pbcscf.hamiltonian.exchange.contraction import BYTES_IN_PASS
from pbcscf.hamiltonian.exchange.convolution import box_of_cells
from pbcscf.hamiltonian.exchange.kernel import kernel_radius
from pbcscf.hamiltonian.exchange.supercell_images import SupercellImages
from pbcscf.hamiltonian.lattice.one_electron import overlap_reach
from pbcscf.hamiltonian.recipe import Cure, Load
from pbcscf.runtime.work import team, thread_count


def exchange_memory(load: Load) -> dict[Cure, float]:
    system, ranks = load.system, team()[1]
    structure, sizes, by_cells = system.given_structure, system.sizes_a.astype(float), system.exchange_fit == "cells"
    reach = max(overlap_reach(system.species, load.threshold).values())
    images, unique_atoms = SupercellImages(system, load.threshold), max(len(sizes) / load.operations, 1)
    neighbours = sizes[structure.sites_near(structure.positions[0], 0.6 * reach)[0]].sum()

    def needs(rank: float, factors: float, coupling: float, radius: float) -> tuple[float, float]:
        """The bytes that one range holds, and those that it takes in a pass."""
        cells = np.prod(box_of_cells(structure, 2 * images.extent(reach, radius)))
        partners = len(structure.sites_near(structure.positions[0], min(radius, 12.0))[0]) * unique_atoms / 2
        held = 12 * (len(sizes) * rank * neighbours + unique_atoms * factors) + 8 * partners * coupling / ranks
        return held, max(
            cells * sizes.sum() * (32 * sizes.sum() / ranks + 32 * rank), min(load.components - 1, 1) * BYTES_IN_PASS
        )

    radius = kernel_radius(system)
    ranges = [needs(80, 300 * 80**2, 200**2, radius)] if system.exchange_fit != "pairs" else []
    if not by_cells:
        ranges.append(needs(450, 400 * 450 * sizes.mean(), 2e5, min(radius, 14.0) if ranges else radius))
    fitting = thread_count() * 8 * neighbours * (8000 if by_cells else 1500 * sizes.max())
    held, passing = sum(held for held, _ in ranges), max(fitting, *(passing for _, passing in ranges))
    return {Cure.MESH_OR_CELL if by_cells else Cure.EXCHANGE_FIT: held + passing}
