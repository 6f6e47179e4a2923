"""The fixed Gaussians that fill the holes of the smooth density, in plane waves."""

from collections.abc import Mapping

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.plane_waves.centred import CentredGaussians
from pbcscf.hamiltonian.plane_waves.waves import PlaneWaves
from pbcscf.hamiltonian.xc.sphere import RadialGrid
from pbcscf.system.series import constant
from pbcscf.system.structure import Structure


class Filling:
    def __init__(self, waves: PlaneWaves, structure: Structure, radials: Mapping[int, RadialGrid], parts: int) -> None:
        exponents_i, own_a = np.unique([radial.exponent for radial in radials.values()], return_inverse=True)
        heights_at = np.array([radial.heights_t[:parts] for radial in radials.values()])
        self._heights_tiam = (heights_at.T[:, None] * np.eye(len(exponents_i))[:, own_a])[..., None]
        self._gaussians = CentredGaussians(waves, structure, np.array(list(radials)), exponents_i, 0)
        self.values_tg = np.array([self._gaussians.forward(heights) for heights in self._heights_tiam])
        """ρ(G), and τ(G) for a meta-GGA."""

    def gradient(self, potential_ctg: Array) -> Gradient:
        """In a series of potentials whose coefficients are held fixed."""
        first, *others = (
            self._gaussians.gradient(constant(heights, len(potential_ctg)), potential_ctg[:, part])
            for part, heights in enumerate(self._heights_tiam)
        )
        return sum(others, first)
