"""A periodic grid of coefficients of B-splines, evaluated with its gradient at any points; and the transpose.

A spline spans WIDTH points along each axis. Coordinates count grid steps, and rows of the grid are WIDTH longer than
their period. `splines` is [axis, value or slope, power, point]: the weights, as polynomials in a coordinate's fraction.
"""

import math
from typing import Any

from pbcscf._types import Array
from pbcscf.kernels.compiling import Reals1, Reals2, Reals3, Reals4, inlined, kernel
from pbcscf.kernels.lanes import WIDTH, element, load, spread, store, total


@inlined
def _weights(points_p3: Array, p: int, axis: int, period: int, splines: Array, work: Array) -> int:
    """Puts those of the value and of the slope into `work`, and gives the first point that they are for."""
    below = math.floor(points_p3[p, axis])
    for row in range(2 * axis, 2 * axis + 2):
        weights = spread(0.0)
        for power in range(WIDTH - 1, -1, -1):
            weights = weights * (points_p3[p, axis] - below) + load(splines, WIDTH * (WIDTH * row + power))
        store(work, WIDTH * row, weights)
    return (below + 1 - WIDTH // 2) % period


@inlined
def _corner(points_p3: Array, p: int, splines: Array, grid: Array, work: Array) -> Any:
    return (
        _weights(points_p3, p, 0, grid.shape[0], splines, work),
        _weights(points_p3, p, 1, grid.shape[1], splines, work),
        _weights(points_p3, p, 2, grid.shape[2] - WIDTH, splines, work),
    )


@kernel
def interpolate(points_p3: Reals2, splines: Reals4, grid: Reals3, work: Reals1, out_vp: Reals2) -> None:
    planes, rows, length = grid.shape
    for p in range(len(points_p3)):
        plane, first, column = _corner(points_p3, p, splines, grid, work)
        value, by_x, by_y = spread(0.0), spread(0.0), spread(0.0)
        for i in range(WIDTH):
            plain, sloped, row = spread(0.0), spread(0.0), first
            for j in range(WIDTH):
                values = load(grid, (plane * rows + row) * length + column)
                plain += values * element(work, 2 * WIDTH + j)
                sloped += values * element(work, 3 * WIDTH + j)
                row = 0 if row + 1 == rows else row + 1
            value += plain * element(work, i)
            by_x += plain * element(work, WIDTH + i)
            by_y += sloped * element(work, i)
            plane = 0 if plane + 1 == planes else plane + 1
        along_z = load(work, 4 * WIDTH)
        out_vp[0, p], out_vp[1, p], out_vp[2, p] = total(value * along_z), total(by_x * along_z), total(by_y * along_z)
        out_vp[3, p] = total(value * load(work, 5 * WIDTH))


@kernel
def distribute(points_p3: Reals2, splines: Reals4, grid: Reals3, work: Reals1, values_vp: Reals2) -> None:
    planes, rows, length = grid.shape
    for p in range(len(points_p3)):
        plane, first, column = _corner(points_p3, p, splines, grid, work)
        along_z = load(work, 4 * WIDTH)
        value = along_z * values_vp[0, p] + load(work, 5 * WIDTH) * values_vp[3, p]
        by_x, by_y = along_z * values_vp[1, p], along_z * values_vp[2, p]
        for i in range(WIDTH):
            plain, sloped = value * element(work, i) + by_x * element(work, WIDTH + i), by_y * element(work, i)
            row = first
            for j in range(WIDTH):
                at = (plane * rows + row) * length + column
                added = plain * element(work, 2 * WIDTH + j) + sloped * element(work, 3 * WIDTH + j)
                store(grid, at, load(grid, at) + added)
                row = 0 if row + 1 == rows else row + 1
            plane = 0 if plane + 1 == planes else plane + 1
