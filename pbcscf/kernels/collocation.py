"""Polynomials times Gaussians, added onto a periodic grid of any shape; and the transpose, their integrals.

Coordinates count grid steps from the centre of a Gaussian, and `metric` gives their lengths. Each plane of the grid
cuts an ellipse from the Gaussian's sphere. The rectangle around it is done in columns of eight points' width, along
which the Gaussian follows from two multiplications a step. Rows of the grid are WIDTH longer than their period.
"""

import math
from typing import Any

from pbcscf._types import Array
from pbcscf.kernels.compiling import Integers1, Reals1, Reals2, Reals3, inlined, kernel
from pbcscf.kernels.lanes import WIDTH, counting, element, exp, load, registers, spread, sqrt, store, total


@inlined
def _place(t: int, u: int, v: int) -> int:
    """Of x^t y^u z^v among the monomials, by rising degree."""
    degree, rest = t + u + v, u + v
    return degree * (degree + 1) * (degree + 2) // 6 + rest * (rest + 1) // 2 + v


@inlined
def _add_column(order: int, polynomial: Any, x: float, column: Any, grid: Array) -> None:
    (values, start), (y, z, gaussian, ratio, bend, place, first, last, count) = polynomial, column
    by_power = registers()
    for u in range(order):
        by_power[u] = spread(0.0)
        for back in range(order - u):
            coefficient = element(values, start + _place(back, u, order - 1 - u - back))
            for t in range(back - 1, -1, -1):
                coefficient = coefficient * x + element(values, start + _place(t, u, order - 1 - u - back))
            by_power[u] = by_power[u] * z + coefficient if back else spread(coefficient)
    for _ in range(count):
        value = by_power[order - 1]
        for u in range(order - 2, -1, -1):
            value = value * y + by_power[u]
        store(grid, place, load(grid, place) + value * gaussian)
        y, gaussian, ratio = y + 1.0, gaussian * ratio, ratio * bend
        place = first if place == last else place + grid.shape[2]


@inlined
def _integrate_column(order: int, sums: Array, x: float, column: Any, grid: Array) -> None:
    y, z, gaussian, ratio, bend, place, first, last, count = column
    by_power = registers()
    for u in range(order):
        by_power[u] = spread(0.0)
    for _ in range(count):
        value = load(grid, place) * gaussian
        for u in range(order):
            by_power[u] += value
            value *= y
        y, gaussian, ratio = y + 1.0, gaussian * ratio, ratio * bend
        place = first if place == last else place + grid.shape[2]
    for u in range(order):
        value = by_power[u]
        for v in range(order - u):
            power = 1.0
            for t in range(order - u - v):
                at = WIDTH * _place(t, u, v)
                store(sums, at, load(sums, at) + value * power)
                power *= x
            value *= z


@inlined
def _one_gaussian(order: int, forward: bool, polynomial: Any, shape: Any, grid: Array) -> None:
    (x0, y0, z0), p, radius, (xx, yy, yz, zz, y_by_x, z_by_x, y_width, z_width) = shape
    planes, rows, length = grid.shape
    period, reach, bend = length - WIDTH, radius / sqrt(xx), exp(spread(-2 * p * yy))
    for i in range(math.ceil(x0 - reach), math.floor(x0 + reach) + 1):
        x = i - x0
        rest = sqrt(max(radius**2 - xx * x * x, 0.0))
        y_middle, z_middle = y0 + y_by_x * x, z0 + z_by_x * x
        j, k = math.ceil(y_middle - rest * y_width), math.ceil(z_middle - rest * z_width)
        count, width = math.floor(y_middle + rest * y_width) + 1 - j, math.floor(z_middle + rest * z_width) + 1 - k
        dy, plane, row, wrapped = j - y_middle, i % planes * rows * length, j % rows * length, k % period
        for _ in range((width + WIDTH - 1) // WIDTH):
            dz = counting() + (k - z_middle)
            gaussian = exp((dz * (-p * zz) - 2 * p * yz * dy) * dz - p * (xx * x * x + yy * dy * dy))
            ratio = exp(dz * (-2 * p * yz) - p * yy * (2 * dy + 1))
            first = plane + wrapped
            places = (first + row, first, first + (rows - 1) * length, count)
            column = (spread(j - y0), counting() + (k - z0), gaussian, ratio, bend, *places)
            if forward:
                _add_column(order, polynomial, x, column, grid)
            else:
                _integrate_column(order, polynomial[0], x, column, grid)
            k, wrapped = k + WIDTH, wrapped + WIDTH - (period if wrapped + WIDTH >= period else 0)


@inlined
def _of_any_order(order: int, forward: bool, polynomial: Any, shape: Any, grid: Array) -> None:
    """The usual orders are written out as constants, so that each gets loops of its own."""
    if order == 1:
        _one_gaussian(1, forward, polynomial, shape, grid)
    elif order == 2:
        _one_gaussian(2, forward, polynomial, shape, grid)
    elif order == 3:
        _one_gaussian(3, forward, polynomial, shape, grid)
    elif order == 4:
        _one_gaussian(4, forward, polynomial, shape, grid)
    elif order == 5:
        _one_gaussian(5, forward, polynomial, shape, grid)
    elif order == 6:
        _one_gaussian(6, forward, polynomial, shape, grid)
    elif order == 7:
        _one_gaussian(7, forward, polynomial, shape, grid)
    else:
        _one_gaussian(order, forward, polynomial, shape, grid)


@inlined
def _shape(gaussians_p5: Array, p: int, g: Array) -> Any:
    """r² = xx x² + (a form in y and z, about a middle that moves with x). The widths are those of its unit ellipse."""
    minor = g[1, 1] * g[2, 2] - g[1, 2] ** 2
    y_by_x, z_by_x = (g[1, 2] * g[0, 2] - g[2, 2] * g[0, 1]) / minor, (g[1, 2] * g[0, 1] - g[1, 1] * g[0, 2]) / minor
    xx, widths = g[0, 0] + g[0, 1] * y_by_x + g[0, 2] * z_by_x, (sqrt(g[2, 2] / minor), sqrt(g[1, 1] / minor))
    centre = gaussians_p5[p, 0], gaussians_p5[p, 1], gaussians_p5[p, 2]
    return centre, gaussians_p5[p, 3], gaussians_p5[p, 4], (xx, g[1, 1], g[1, 2], g[2, 2], y_by_x, z_by_x, *widths)


@kernel
def collocate(gaussians_p5: Reals2, degrees_p: Integers1, metric: Reals2, polynomials: Reals1, grid: Reals3) -> None:
    """A Gaussian is its centre, its exponent and its radius. The coefficients of all follow one another."""
    start = 0
    for p in range(len(degrees_p)):
        _of_any_order(degrees_p[p] + 1, True, (polynomials, start), _shape(gaussians_p5, p, metric), grid)
        start += _place(degrees_p[p] + 1, 0, 0)


@kernel
def integrate(
    gaussians_p5: Reals2, degrees_p: Integers1, metric: Reals2, moments: Reals1, grid: Reals3, sums: Reals1
) -> None:
    """`sums` is room for one lanes of each monomial, and starts as zero."""
    start = 0
    for p in range(len(degrees_p)):
        _of_any_order(degrees_p[p] + 1, False, (sums, 0), _shape(gaussians_p5, p, metric), grid)
        for m in range(_place(degrees_p[p] + 1, 0, 0)):
            moments[start] = total(load(sums, WIDTH * m))
            store(sums, WIDTH * m, spread(0.0))
            start += 1
