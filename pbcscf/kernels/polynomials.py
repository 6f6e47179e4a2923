"""From blocks of a matrix to the polynomial of each product of two primitives about its centre; and the transpose.

Eight products of the same two primitives go side by side. The tables are these:

- `products_p2`: where its block starts, and whether that is read transposed. `shifts_p4`: P − A, and a factor.
- `sets_s4`: its first and its last product, and its two primitives. `ratios_s`: P − B over P − A.
- `primitives_i`: its degree, the functions of its atom, how many of them it is in, the number of its terms, the
  edges of up to three terms in `entries_e3`, and those functions. Terms are multiplied in pairs, and added.
- `entries_e3`, `constants_e`: a function holds a monomial about P, times this constant and this monomial of the shift.
- `sums_kl`: the product of two monomials. `substitution_mm`: those of r in other coordinates; without it the
  products of monomials stay apart.
"""

from typing import Any

from pbcscf._types import Array
from pbcscf.kernels.compiling import Integers2, Reals1, Reals2, inlined, kernel
from pbcscf.kernels.lanes import WIDTH, load, spread, store

_DEGREE, _SIZE, _USED, _TERMS, _EDGES, _FUNCTIONS = 0, 1, 2, 3, 4, 8
_BLOCK, _HALF, _BOTH, _JOINED, _RESULT, _LEFT, _RIGHT = range(7)
"""The rows of the workspace: [m, n], [k, n], [k, l], two polynomials, and the monomials of the two shifts."""


@inlined
def _count(degree: int) -> int:
    return (degree + 1) * (degree + 2) * (degree + 3) // 6


@inlined
def _clear(values: Array, count: int) -> None:
    for i in range(count):
        store(values, WIDTH * i, spread(0.0))


@inlined
def _add(target: Array, to: int, factor: Any, source: Array, start: int) -> None:
    store(target, WIDTH * to, load(target, WIDTH * to) + factor * load(source, WIDTH * start))


@kernel
def _monomials(shifts_p4: Array, first: int, count: int, ratio: float, degree: int, sums_kl: Array, out: Array) -> None:
    for lane in range(WIDTH):
        out[lane] = 1.0
        for axis in range(3):
            out[WIDTH * (1 + axis) + lane] = ratio * shifts_p4[first + min(lane, count - 1), axis]
    for k in range(1, _count(degree - 1)):
        for axis in range(1, 4):
            store(out, WIDTH * sums_kl[k, axis], load(out, WIDTH * k) * load(out, WIDTH * axis))


@kernel
def _shift(term: Any, powers: Array, source: Array, target: Array, step: int, across: int, count: int) -> None:
    """Turns one index from functions into monomials about P, or back."""
    entries_e3, constants_e, first, last, back = term
    for e in range(first, last):
        factor = load(powers, WIDTH * entries_e3[e, 2]) * constants_e[e]
        start, to = step * entries_e3[e, back], step * entries_e3[e, 1 - back]
        for i in range(count):
            _add(target, to + i * across, factor, source, start + i * across)


@kernel
def _copy(blocks: Array, start: int, is_turned: int, left: Array, right: Array, lane: Any, back: int) -> None:
    """Between one block and its lane."""
    (values, at, stride, factor), down, along = lane, 1 if is_turned else right[_SIZE], left[_SIZE] if is_turned else 1
    for m in range(left[_USED]):
        row = start + down * left[_FUNCTIONS + m]
        for n in range(right[_USED]):
            if back:
                blocks[row + along * right[_FUNCTIONS + n]] += factor * values[WIDTH * (m * stride + n) + at]
            else:
                values[WIDTH * (m * stride + n) + at] = factor * blocks[row + along * right[_FUNCTIONS + n]]


@kernel
def _substitute(substitution_mm: Array, degree: int, source: Array, target: Array, back: int) -> None:
    for d in range(degree + 1):
        for to in range(_count(d - 1), _count(d)):
            value = spread(0.0)
            for m in range(_count(d - 1), _count(d)):
                value += load(source, WIDTH * m) * (substitution_mm[to, m] if back else substitution_mm[m, to])
            store(target, WIDTH * to, value)


@kernel
def multiply(
    products_p2: Integers2,
    shifts_p4: Reals2,
    sets_s4: Integers2,
    ratios_s: Reals1,
    primitives_i: Integers2,
    entries_e3: Integers2,
    constants_e: Reals1,
    sums_kl: Integers2,
    substitution_mm: Reals2,
    work: Reals2,
    blocks: Reals1,
    polynomials: Reals1,
    back: int,
) -> None:
    """Fills `polynomials`; or, going `back`, takes them for moments and adds to `blocks`."""
    block, half, both, joined, result = work[_BLOCK], work[_HALF], work[_BOTH], work[_JOINED], work[_RESULT]
    done = 0
    for s in range(len(sets_s4)):
        left, right = primitives_i[sets_s4[s, 2]], primitives_i[sets_s4[s, 3]]
        rows, columns, degree = _count(left[_DEGREE]), _count(right[_DEGREE]), left[_DEGREE] + right[_DEGREE]
        stride, length = max(columns, right[_USED]), _count(degree) if len(substitution_mm) else rows * columns
        for first in range(sets_s4[s, 0], sets_s4[s, 1], WIDTH):
            count = min(WIDTH, sets_s4[s, 1] - first)
            _monomials(shifts_p4, first, count, 1.0, left[_DEGREE], sums_kl, work[_LEFT])
            _monomials(shifts_p4, first, count, ratios_s[s], right[_DEGREE], sums_kl, work[_RIGHT])
            if back:
                _clear(result, length)
                for lane in range(count):
                    for m in range(length):
                        result[WIDTH * m + lane] = polynomials[done + lane * length + m]
                _substitute(substitution_mm, degree, result, joined, back)
                for k in range(rows):
                    for l in range(columns):
                        store(both, WIDTH * (k * stride + l), load(joined, WIDTH * sums_kl[k, l]))
                _clear(block, left[_USED] * stride)
            else:
                _clear(both, rows * stride)
                for lane in range(count):
                    p = first + lane
                    _copy(
                        blocks,
                        products_p2[p, 0],
                        products_p2[p, 1],
                        left,
                        right,
                        (block, lane, stride, shifts_p4[p, 3]),
                        back,
                    )
            for term in range(_EDGES, _EDGES + left[_TERMS]):
                of_left = entries_e3, constants_e, left[term], left[term + 1], back
                of_right = entries_e3, constants_e, right[term], right[term + 1], back
                _clear(half, rows * stride)
                if back:
                    _shift(of_right, work[_RIGHT], both, half, 1, stride, rows)
                    _shift(of_left, work[_LEFT], half, block, stride, 1, right[_USED])
                else:
                    _shift(of_left, work[_LEFT], block, half, stride, 1, right[_USED])
                    _shift(of_right, work[_RIGHT], half, both, 1, stride, rows)
            if back:
                for lane in range(count):
                    p = first + lane
                    _copy(
                        blocks,
                        products_p2[p, 0],
                        products_p2[p, 1],
                        left,
                        right,
                        (block, lane, stride, shifts_p4[p, 3]),
                        back,
                    )
            else:
                _join(both, rows, columns, stride, degree, sums_kl, substitution_mm, joined, result)
                for lane in range(count):
                    for m in range(length):
                        polynomials[done + lane * length + m] = result[WIDTH * m + lane]
            done += count * length


@kernel
def _join(
    both: Array,
    rows: int,
    columns: int,
    stride: int,
    degree: int,
    sums_kl: Array,
    substitution_mm: Array,
    joined: Array,
    result: Array,
) -> None:
    _clear(joined, _count(degree))
    for k in range(rows):
        for l in range(columns):
            if len(substitution_mm):
                _add(joined, sums_kl[k, l], 1.0, both, k * stride + l)
            else:
                store(result, WIDTH * (k * columns + l), load(both, WIDTH * (k * stride + l)))
    if len(substitution_mm):
        _substitute(substitution_mm, degree, joined, result, 0)
