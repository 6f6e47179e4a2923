"""From blocks of a matrix to the polynomial of each product of two primitives about its centre; and the transpose.

Eight products of the same two primitives go side by side. The tables are these:

- `products_p2`: where its block starts, and whether that is read transposed. `shifts_p4`: P − A, and a factor.
- `sets_s4`: its first and its last product, and its two primitives.
- `primitives_i`: its degree, the functions of its atom, how many of them it is in, the number of its terms, the
  edges of up to three terms in `entries_e3`, and those functions. Terms are multiplied in pairs, and added.
- `entries_e3`, `constants_e`: a function holds a monomial about P, times this constant and this monomial of the shift.
- `sums_kl`: the product of two monomials. `substitution_mm`: those of r in other coordinates; without it the
  products of monomials stay apart.
- `variance` and the terms of exp(c ∇²), as (from, to, power of c) and a number: see `Form` in integrals/products.py.
"""

from typing import Any

from pbcscf._types import Array
from pbcscf.kernels.compiling import Integers2, Reals1, Reals2, inlined, kernel
from pbcscf.kernels.lanes import WIDTH, add, element, load, put, spread, sqrt, store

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
            place = row + along * right[_FUNCTIONS + n]
            if back:
                add(blocks, place, factor * element(values, WIDTH * (m * stride + n) + at))
            else:
                put(values, WIDTH * (m * stride + n) + at, factor * element(blocks, place))


@kernel
def _narrow(form: Any, exponent: float, degree: int, values: Array, back: int) -> None:
    """exp(c ∇²), in place: the first step to the polynomial of a narrower Gaussian."""
    _, laplacians_e3, numbers_e, variance = form
    c, count = (1 - 1 / (1 - exponent * variance)) / (4 * exponent), 0
    while variance > 0 and count < len(numbers_e) and laplacians_e3[count, 0] < _count(degree):
        count += 1
    for n in range(count):
        e = count - 1 - n if back else n
        factor = numbers_e[e]
        for _ in range(laplacians_e3[e, 2]):
            factor *= c
        _add(values, laplacians_e3[e, 1 - back], factor, values, laplacians_e3[e, back])


@kernel
def _substitute(form: Any, exponent: float, degree: int, source: Array, target: Array, back: int) -> None:
    substitution_mm, ratio = form[0], 1 / (1 - exponent * form[3])
    scale = ratio * sqrt(ratio)
    for d in range(degree + 1):
        for to in range(_count(d - 1), _count(d)):
            value = spread(0.0)
            for m in range(_count(d - 1), _count(d)):
                value += load(source, WIDTH * m) * (substitution_mm[to, m] if back else substitution_mm[m, to])
            store(target, WIDTH * to, value * scale)
        scale *= ratio


@kernel
def _joined(work: Array, shape: Any, sums_kl: Array, form: Any, exponent: float, back: int) -> None:
    """Between the products of the two atoms' monomials and the result."""
    (rows, columns, stride, degree), both, joined, result = shape, work[_BOTH], work[_JOINED], work[_RESULT]
    if back:
        _substitute(form, exponent, degree, result, joined, back)
        _narrow(form, exponent, degree, joined, back)
    else:
        _clear(joined, _count(degree))
    for k in range(rows):
        for l in range(columns):
            if back:
                store(both, WIDTH * (k * stride + l), load(joined, WIDTH * sums_kl[k, l]))
            elif len(form[0]):
                _add(joined, sums_kl[k, l], 1.0, both, k * stride + l)
            else:
                store(result, WIDTH * (k * columns + l), load(both, WIDTH * (k * stride + l)))
    if len(form[0]) and not back:
        _narrow(form, exponent, degree, joined, back)
        _substitute(form, exponent, degree, joined, result, back)


@kernel
def _shifted(
    work: Array, shape: Any, left: Array, right: Array, entries_e3: Array, constants_e: Array, back: int
) -> None:
    """Between the block and the products of monomials."""
    (rows, _, stride, _), block, half, both = shape, work[_BLOCK], work[_HALF], work[_BOTH]
    _clear(block if back else both, (left[_USED] if back else rows) * stride)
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


@kernel
def multiply(
    products_p2: Integers2,
    shifts_p4: Reals2,
    sets_s4: Integers2,
    exponents_i: Reals1,
    primitives_i: Integers2,
    entries_e3: Integers2,
    constants_e: Reals1,
    sums_kl: Integers2,
    substitution_mm: Reals2,
    laplacians_e3: Integers2,
    numbers_e: Reals1,
    variance: float,
    work: Reals2,
    blocks: Reals1,
    polynomials: Reals1,
    back: int,
) -> None:
    """Fills `polynomials`; or, going `back`, takes them for moments and adds to `blocks`."""
    form, result, done = (substitution_mm, laplacians_e3, numbers_e, variance), work[_RESULT], 0
    for s in range(len(sets_s4)):
        left, right = primitives_i[sets_s4[s, 2]], primitives_i[sets_s4[s, 3]]
        a, b = exponents_i[sets_s4[s, 2]], exponents_i[sets_s4[s, 3]]
        rows, columns, degree = _count(left[_DEGREE]), _count(right[_DEGREE]), left[_DEGREE] + right[_DEGREE]
        stride, length = max(columns, right[_USED]), _count(degree) if len(substitution_mm) else rows * columns
        shape = rows, columns, stride, degree
        for first in range(sets_s4[s, 0], sets_s4[s, 1], WIDTH):
            count = min(WIDTH, sets_s4[s, 1] - first)
            _monomials(shifts_p4, first, count, 1.0, left[_DEGREE], sums_kl, work[_LEFT])
            _monomials(shifts_p4, first, count, -a / b, right[_DEGREE], sums_kl, work[_RIGHT])
            if back:
                for lane in range(count):
                    for m in range(length):
                        put(result, WIDTH * m + lane, element(polynomials, done + lane * length + m))
                _joined(work, shape, sums_kl, form, a + b, back)
                _shifted(work, shape, left, right, entries_e3, constants_e, back)
            for lane in range(count):
                place = work[_BLOCK], lane, stride, shifts_p4[first + lane, 3]
                _copy(blocks, products_p2[first + lane, 0], products_p2[first + lane, 1], left, right, place, back)
            if not back:
                _shifted(work, shape, left, right, entries_e3, constants_e, back)
                _joined(work, shape, sums_kl, form, a + b, back)
                for lane in range(count):
                    for m in range(length):
                        put(polynomials, done + lane * length + m, element(result, WIDTH * m + lane))
            done += count * length
