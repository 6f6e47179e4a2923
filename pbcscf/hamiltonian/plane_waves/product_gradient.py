"""How ∫ v χ_m χ_n changes when the two atoms move, or when the cell is strained and carries v along.

About its centre P a product is Q(r) exp(−p r²), so both follow from the moments of v under that Gaussian,
up to two degrees beyond Q.
"""

from functools import cache

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.integrals.harmonics import monomial_index, monomials
from pbcscf.hamiltonian.integrals.products import Products
from pbcscf.system.series import product_table

_UNIT = np.eye(3, dtype=int)


@cache
def _collectors(left: int, right: int) -> tuple[Array, Array]:
    """[k·l, m] and [k·l, x·m]: the product of two monomials, and the same with the left one differentiated."""
    first, second = monomials(left), monomials(right)
    powers, left_powers = (first[:, None] + second).reshape(-1, 3), np.repeat(first, len(second), axis=0)
    places = np.eye(len(monomials(left + right)))
    lowered = places[monomial_index(np.maximum(powers[:, None] - _UNIT, 0))] * left_powers[..., None]
    return places[monomial_index(powers)], lowered.reshape(len(powers), -1)


def _shifted(moments_pm: Array, degree: int, steps: Array) -> Array:
    """[..., p, step, m]: the moments of the monomials up to this degree, with their powers changed by each step."""
    return moments_pm[..., monomial_index(np.maximum(monomials(degree) + steps[..., None, :], 0))]


def atom_slopes(products: Products, matrices_cp: Array, moments_cpm: Array) -> Array:
    """[side, p, c, x]: ∂/∂u of ∫ v ρ for the left and the right atom, from the series of D [c, p, k·l] and moments."""
    (a, b), powers, (length, count, _) = (
        products.exponents,
        monomials(degree := sum(products.degrees)),
        matrices_cp.shape,
    )
    whole, lowered = _collectors(*products.degrees)
    by_product = np.ascontiguousarray(matrices_cp.swapaxes(0, 1)).reshape(count * length, -1)
    moments_pcm = moments_cpm.swapaxes(0, 1)
    plain, first = moments_pcm[..., : len(powers)], _shifted(moments_pcm, degree, _UNIT)
    left = 2 * a * (first + products.shifts_p4[:, None, :3, None] * plain[:, :, None])
    both = 2 * (a + b) * first - powers.T * _shifted(moments_pcm, degree, -_UNIT)
    # Each coefficient i of the density meets each coefficient j of the potential, as [side, p, i, j, x].
    sides = np.array([left, both]).reshape(2, count, 3 * length, -1).swapaxes(2, 3)
    table = ((by_product @ whole).reshape(count, length, -1) @ sides).reshape(2, count, length, length, 3)
    within = (by_product @ lowered).reshape(count, 3 * length, -1) @ plain.swapaxes(1, 2)
    table[0] -= within.reshape(count, length, 3, length).swapaxes(2, 3)
    table[1] -= table[0]
    return product_table(length).reshape(length, -1) @ table.reshape(2, count, -1, 3)


def strain_slope(products: Products, matrices_p: Array, moments_pm: Array, slopes: Array) -> Array:
    """[x, y]: ∂/∂ε of ∫ v ρ in Ha, given the derivatives [side, p, x] for the two atoms."""
    (a, b), powers = products.exponents, monomials(sum(products.degrees))
    sums_mn = (matrices_p @ _collectors(*products.degrees)[0]).T @ moments_pm

    def integral(steps: Array, weights: Array | float = 1.0) -> Array:
        """∫ v Q exp(−p r²), with the powers of each monomial changed by `steps` [..., 3]."""
        places = monomial_index(np.maximum(powers + steps[..., None, :], 0))
        return (sums_mn[np.arange(len(powers)), places] * weights).sum(axis=-1)

    # ∫ v ∂_x (y Q exp(−p r²)) is what the strain does to the product while the atoms follow the cell about P.
    strain = np.eye(3) * integral(np.zeros(3, dtype=int)) + integral(_UNIT - _UNIT[:, None], powers.T[:, None])
    strain -= 2 * (a + b) * integral(_UNIT + _UNIT[:, None])
    return strain + (a / b * slopes[1] - slopes[0]).T @ products.shifts_p4[:, :3]
