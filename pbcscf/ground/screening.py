"""A preconditioner against charge sloshing in metals, slabs and interfaces.

It is the local-density-of-states model of Herbst and Levitt (doi:10.1088/1361-648X/abcbdb), with one charge for each
atom: δq_A = −n_A (δV_A − δμ), where n_A is the atom's density of states at the Fermi level. So it screens in a metal,
and leaves vacuum and insulating parts alone, in any dimension and with any core.
"""

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.coulomb import Coulomb
from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.hamiltonian.plane_waves import PlaneWaves, enclosing_box
from pbcscf.system.structure import Structure
from pbcscf.system.symmetry import Symmetry

LEAST_WIDTH = 0.03
"""In Ha. The density of states is broadened at least this much, so that a coarse mesh still sees a metal."""
_CHARGE_EXPONENT = 0.25
_CUTOFF = 3.0


def _interactions(structure: Structure) -> Array:
    """[A, B]: between Gaussian charges of about the size of an atom, with all their images."""
    if structure.dimension == 0:
        squares = ((structure.positions[:, None] - structure.positions) ** 2).sum(axis=-1)
        return 1 / np.sqrt(squares + np.pi / (2 * _CHARGE_EXPONENT))
    waves = PlaneWaves(*enclosing_box(structure, 7.0), _CUTOFF, Symmetry.trivial(structure))
    spread = np.exp(-waves.squares / (4 * _CHARGE_EXPONENT)) / waves.volume
    charges_ag = np.array([spread * waves.structure_factor(position[None]) for position in structure.positions])
    potentials_ag = Coulomb(waves, structure.dimension).potential(charges_ag)
    return waves.volume * (charges_ag.conj() * waves.weights @ potentials_ag.T).real


class Screening:
    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self._hamiltonian = hamiltonian
        self._interactions = _interactions(hamiltonian.pairs.structure)

    def screened(self, residual_sx: Array, fermi_density_sx: Array) -> Array:
        """The change of F that is left once the states at the Fermi level have answered `residual_sx`."""
        pairs, overlap_x = self._hamiltonian.pairs, self._hamiltonian.overlap_x
        fermi_density_sx = self._hamiltonian.unique.symmetrise(fermi_density_sx[None])[0]
        states_a = np.maximum(pairs.sums_by_atom(fermi_density_sx * overlap_x).sum(axis=0), 0)
        if states_a.sum() < 1e-8:
            return residual_sx
        driven_a = pairs.sums_by_atom(fermi_density_sx * residual_sx).sum(axis=0)
        charges_a = states_a * driven_a.sum() / states_a.sum() - driven_a
        susceptibility = np.outer(states_a, states_a) / states_a.sum() - np.diag(states_a)
        charges_a = np.linalg.solve(np.eye(len(states_a)) - susceptibility @ self._interactions, charges_a)
        induced_a = self._interactions @ charges_a
        return residual_sx + pairs.spread(induced_a[pairs.left] + induced_a[pairs.right]) / 2 * overlap_x
