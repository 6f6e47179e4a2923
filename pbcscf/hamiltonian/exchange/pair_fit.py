"""The product of two basis functions, fitted in the Coulomb metric with auxiliary functions on its own two atoms."""

from functools import lru_cache

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from pbcscf._types import Array
from pbcscf.hamiltonian.exchange.auxiliary import Auxiliary, highest_exponents
from pbcscf.hamiltonian.integrals.even_tempered import even_tempered
from pbcscf.hamiltonian.integrals.harmonics import basis_rotations
from pbcscf.hamiltonian.integrals.libcint import shell_table, two_centre
from pbcscf.hamiltonian.precision import PairAccuracy
from pbcscf.system.species import Shell, Species

_ORIGIN = np.zeros((1, 3))
_HIGHEST_L = 8  # of the auxiliary functions: what the product of two g functions on one atom needs
_REGULARISATION = 1e-9
"""The functions of two close atoms are nearly dependent; this keeps their coefficients small."""


def auxiliary_for(species: Species, accuracy: PairAccuracy) -> Auxiliary:
    softest, top = min(shell.exponents.min() for shell in species.shells), species.shells[-1].l
    shells: list[Shell] = []
    for l, highest in enumerate(highest_exponents(species, min(top + max(top, accuracy.extra_l), _HIGHEST_L))):
        shells += even_tempered(l, 1.2 * softest, highest, accuracy.ratio - 0.2 * (l <= 2 * top) - 0.15 * (l == 0))
    return Auxiliary.of(shells)


@lru_cache
def _signs_in_a_mirror(shells: tuple[Shell, ...]) -> Array:
    return basis_rotations(shells, np.diag([1.0, 1, -1])[None])[0].diagonal().round()


def fit_along_z(left: Species, right: Species, auxiliary: dict[Species, Auxiliary], distance: float) -> list[Array]:
    """C[μ, m, n] on the left atom and on the right one, which lies up the z axis. The fit keeps each charge."""
    vector, first, second = np.array([[0, 0, distance]]), auxiliary[left], auxiliary[right]
    centres = [(first, _ORIGIN), (second, vector)] if distance else [(first, _ORIGIN)]
    table = shell_table([(left.shells, _ORIGIN), (right.shells, vector), *((aux.shells, at) for aux, at in centres)])
    projections = []
    for (aux, _), start, stop in zip(centres, table.starts[2:], table.starts[3:], strict=False):
        integrals = table.integrals("int3c2e", (*table.starts[:2], *table.starts[1:3], start, stop))[0]
        projections.append(aux.orthonormal.T @ integrals.reshape(left.size * right.size, -1).T)
    charges, count = np.concatenate([aux.charges for aux, _ in centres]), len(first.charges)
    metric = (1 + _REGULARISATION) * np.eye(len(charges))
    if distance:
        between = two_centre("int2c2e", first.shells, second.shells, vector)[0, 0]
        metric[:count, count:] = first.orthonormal.T @ between @ second.orthonormal
    factor = cho_factor(metric)
    fitted, cheapest_charge = cho_solve(factor, np.vstack(projections)), cho_solve(factor, charges)
    missing = two_centre("int1e_ovlp", left.shells, right.shells, vector).ravel() - charges @ fitted
    fitted = (fitted + np.outer(cheapest_charge, missing / (charges @ cheapest_charge))).reshape(
        -1, left.size, right.size
    )
    if not distance:
        return [fitted / 2] * 2
    if left is right:
        # Rounding errors on the two atoms cancel in their sum. Both will use the first half, so it must hold that sum.
        of_aux, of_basis = _signs_in_a_mirror(first.shells), _signs_in_a_mirror(left.shells)
        mirrored = fitted[count:].swapaxes(1, 2) * np.multiply.outer(of_aux, np.outer(of_basis, of_basis))
        fitted[:count] = (fitted[:count] + mirrored) / 2
    return [fitted[:count], fitted[count:]]
