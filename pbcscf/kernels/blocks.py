"""Loops over the small blocks of lattice matrices: Fourier sums, rotations, and products through shared sites.

A "corner" is an array and a place in it. A matrix is its corner and the step from one row to the next.
"""

from typing import Any

from pbcscf._types import Array
from pbcscf.kernels.compiling import (
    Integers1,
    Integers2,
    Reals1,
    Reals2,
    Reals3,
    Reals4,
    Reals5,
    Reals6,
    inlined,
    kernel,
)
from pbcscf.kernels.lanes import (
    FITTING,
    WIDTH,
    add,
    element,
    load,
    load_some,
    put,
    registers,
    spread,
    store,
    store_some,
)

_ROWS, _ACROSS = 4, 2 if FITTING > 8 else 1
"""A tile of a product, in rows and in lanes. It must stay in the registers."""
_STREAMS = 12
"""So many blocks are read side by side. The processor could not foresee the reads from more."""


@inlined
def _tile(is_full: bool, out: Any, left: Any, right: Any, rows: int, inner: int, columns: int, adds: int) -> None:
    (c, c_start, c_step), (a, a_start, a_step, a_along), (b, b_start, b_step) = out, left, right
    sums, row = registers(), registers()
    for n in range(_ACROSS * _ROWS):
        sums[n] = spread(0.0)
    for p in range(inner):
        for j in range(_ACROSS):
            at = b_start + p * b_step + j * WIDTH
            row[j] = load(b, at) if is_full else load_some(b, at, columns - j * WIDTH)
        for i in range(_ROWS):
            factor = element(a, a_start + min(i, rows - 1) * a_step + p * a_along)
            for j in range(_ACROSS):
                sums[_ACROSS * i + j] += row[j] * factor
    for i in range(_ROWS):
        for j in range(_ACROSS):
            if i < rows:
                at, count = c_start + i * c_step + j * WIDTH, WIDTH if is_full else columns - j * WIDTH
                value = sums[_ACROSS * i + j]
                store_some(c, at, value + load_some(c, at, count) if adds else value, count)


@kernel
def _product(out: Any, left: Any, right: Any, rows: int, inner: int, columns: int, adds: int) -> None:
    """out = left right, or +=. `left` also gives its step within a row, and so may be transposed."""
    (c, c_start, c_step), (a, a_start, a_step, a_along), (b, b_start, b_step) = out, left, right
    for j in range(0, columns, _ACROSS * WIDTH):
        for i in range(0, rows, _ROWS):
            to, of = (c, c_start + i * c_step + j, c_step), (a, a_start + i * a_step, a_step, a_along)
            if columns - j >= _ACROSS * WIDTH:
                _tile(True, to, of, (b, b_start + j, b_step), rows - i, inner, columns - j, adds)
            else:
                _tile(False, to, of, (b, b_start + j, b_step), rows - i, inner, columns - j, adds)


@kernel
def _scaled(out: Any, factor: float, source: Any, size: int, adds: int) -> None:
    (target, to), (values, start), whole = out, source, size - size % WIDTH
    for i in range(0, whole, WIDTH):
        value = load(values, start + i) * factor
        store(target, to + i, value + load(target, to + i) if adds else value)
    for i in range(whole, size):
        put(target, to + i, element(values, start + i) * factor + (element(target, to + i) if adds else 0.0))


@kernel
def _transposed(out: Any, factor: float, source: Any, rows: int, columns: int, adds: int) -> None:
    for n in range(columns):
        for m in range(rows):
            value = factor * element(source[0], source[1] + m * columns + n)
            put(out[0], out[1] + n * rows + m, value + element(out[0], out[1] + n * rows + m) if adds else value)


@kernel
def _with_its_mirror(out: Array, to: int, mirror: int, parity: float, source: Any, shape: Any, adds: int) -> None:
    if mirror != to:
        _transposed((out, mirror), parity, source, shape[0], shape[1], adds)
    if to >= 0:
        _scaled((out, to), 1.0, source, shape[0] * shape[1], adds)


@kernel
def _phases(first: int, count: int, cells_p3: Array, tables: Array, factors_cp2: Array, out: Array) -> None:
    """[pair, factor, k, part]. A real sum has one part, and `tables` [axis, cell, k] then gives only the real one."""
    span = tables.shape[1] // 2
    for p in range(count):
        x, y, z = cells_p3[first + p, 0] + span, cells_p3[first + p, 1] + span, cells_p3[first + p, 2] + span
        for k in range(tables.shape[2]):
            phase = complex(tables[0, x, k, 0], tables[0, x, k, 1]) * complex(tables[1, y, k, 0], tables[1, y, k, 1])
            phase *= complex(tables[2, z, k, 0], tables[2, z, k, 1])
            for c in range(out.shape[1]):
                value = phase
                if len(factors_cp2):
                    value = phase * complex(factors_cp2[c, first + p, 0], factors_cp2[c, first + p, 1])
                out[p, c, k, 0] = value.real
                if out.shape[3] == 2:
                    out[p, c, k, 1] = value.imag


@inlined
def _run(runs_r8: Array, r: int) -> Any:
    """Its first pair, their number, where their blocks start in a matrix and in a half; its corner and its shape."""
    run = runs_r8[r]
    return run[0], run[1], run[2], run[3], run[4], run[5], run[6], run[7]


@kernel
def to_k(
    runs_r8: Integers2,
    cells_p3: Integers2,
    tables: Reals4,
    factors_cp2: Reals3,
    phases: Reals4,
    work: Reals2,
    matrix_bx: Reals2,
    parity: float,
    out_cbkmn2: Reals6,
) -> None:
    """Adds each run of pairs of the same two atoms, and its adjoint times the parity."""
    copies, points, parts = phases.shape[1:]
    length = copies * points * parts
    for r in range(len(runs_r8)):
        first, count, start, _, top, left, rows, columns = _run(runs_r8, r)
        size = rows * columns
        _phases(first, count, cells_p3, tables, factors_cp2, phases)
        if top == left:  # the block of an atom with itself is its own reverse
            _scaled((phases, 0), 0.5, (phases, 0), length, 0)
        for b in range(len(matrix_bx)):
            for p in range(0, count, _STREAMS):
                blocks, some = (matrix_bx[b], start + p * size, size), min(_STREAMS, count - p)
                _product((work, 0, size), (phases, p * length, 1, length), blocks, length, some, size, p)
            for c in range(copies):
                for k in range(points):
                    _place(
                        out_cbkmn2[c, b, k], top, left, rows, columns, (work, (c * points + k) * parts * size), parity
                    )


@inlined
def _place(out_mn2: Array, top: int, left: int, rows: int, columns: int, source: Any, parity: float) -> None:
    (work, start), size, parts = source, out_mn2.shape[1], out_mn2.shape[2]
    for m in range(rows):
        for n in range(columns):
            here, there = ((top + m) * size + left + n) * parts, ((left + n) * size + top + m) * parts
            value = element(work, start + m * columns + n)
            add(out_mn2, here, value)
            add(out_mn2, there, parity * value)
            if parts == 2:
                value = element(work, start + (rows + m) * columns + n)
                add(out_mn2, here + 1, value)
                add(out_mn2, there + 1, -parity * value)


@kernel
def to_lattice(
    runs_r8: Integers2,
    cells_p3: Integers2,
    tables: Reals4,
    factors_cp2: Reals3,
    phases: Reals4,
    work: Reals2,
    matrix_bkmn2: Reals5,
    weights_k: Reals1,
    half_bx: Reals2,
) -> None:
    """Adds Σ_k w_k Re(conj(phase) M(k)) to one of each pair and its reverse."""
    _, points, functions, _, parts = matrix_bkmn2.shape
    length = points * parts
    for r in range(len(runs_r8)):
        first, count, _, start, top, left, rows, columns = _run(runs_r8, r)
        size = rows * columns
        _phases(first, count, cells_p3, tables, factors_cp2, phases)
        for b in range(len(half_bx)):
            for row in range(length):
                source, weight = matrix_bkmn2[b, row // parts], weights_k[row // parts]
                for m in range(rows):
                    at = ((top + m) * functions + left) * parts + row % parts
                    for n in range(columns):
                        put(work, row * size + m * columns + n, weight * element(source, at + n * parts))
            for p in range(0, count, _STREAMS):
                blocks, some = (half_bx[b], start + p * size, size), min(_STREAMS, count - p)
                _product(blocks, (phases, p * length, length, 1), (work, 0, size), some, length, size, 1)


@kernel
def complete(runs_r8: Integers2, mirrors_p: Integers1, half_bx: Reals2, parity: float, out_bx: Reals2) -> None:
    """`mirrors_p` is where the reverse of each pair starts."""
    for b in range(len(half_bx)):
        for r in range(len(runs_r8)):
            first, count, to, start, _, _, rows, columns = _run(runs_r8, r)
            for p in range(count):
                source = (half_bx[b], start + p * rows * columns)
                _with_its_mirror(
                    out_bx[b], to + p * rows * columns, mirrors_p[first + p], parity, source, (rows, columns), 0
                )


@kernel
def _turn_rows(out: Any, turn_mm: Array, edges: Array, source: Any, columns: int) -> None:
    """The matrix is block-diagonal, with these edges."""
    size = len(turn_mm)
    for n in range(len(edges) - 1):
        first, count = edges[n], edges[n + 1] - edges[n]
        part, rows = (turn_mm, first * (size + 1), size, 1), (source[0], source[1] + first * columns, columns)
        _product((out[0], out[1] + first * columns, columns), part, rows, count, count, columns, 0)


@kernel
def _turned(left: Any, block: Any, right: Any, work: Array) -> Any:
    """The corner of (L B Rᵀ)ᵀ, which lies in `work[0]`. Each side is a matrix and its edges."""
    rows, columns = len(left[0]), len(right[0])
    _turn_rows((work[0], 0), left[0], left[1], block, columns)
    _transposed((work[1], 0), 1.0, (work[0], 0), rows, columns, 0)
    _turn_rows((work[0], 0), right[0], right[1], (work[1], 0), rows)
    return work[0], 0


@kernel
def expand(
    images_i4: Integers2,
    left_gmm: Reals3,
    right_gnn: Reals3,
    left_edges: Integers1,
    right_edges: Integers1,
    mixing_gcc: Reals3,
    work: Reals2,
    unique_csu: Reals3,
    parity: float,
    adds: int,
    out_csx: Reals3,
) -> None:
    """An image is the start of its source, an operation, and the starts of its target and its reverse.

    An operation or a target of −1 is none.
    """
    rows, columns = left_gmm.shape[1], right_gnn.shape[1]
    for i in range(len(images_i4)):
        start, g, to, mirror = images_i4[i, 0], images_i4[i, 1], images_i4[i, 2], images_i4[i, 3]
        for c in range(out_csx.shape[0]):
            for s in range(out_csx.shape[1]):
                block = unique_csu[c, s], start
                if g >= 0 and mixing_gcc.shape[1] > 1:
                    for d in range(len(out_csx)):
                        _scaled((work[2], 0), mixing_gcc[g, c, d], (unique_csu[d, s], start), rows * columns, d)
                    block = work[2], 0
                if g < 0:
                    _with_its_mirror(out_csx[c, s], to, mirror, parity, block, (rows, columns), adds)
                    continue
                block = _turned((left_gmm[g], left_edges), block, (right_gnn[g], right_edges), work)
                if mirror != to:
                    _scaled((out_csx[c, s], mirror), parity, block, rows * columns, adds)
                if to >= 0:
                    _transposed((out_csx[c, s], to), 1.0, block, columns, rows, adds)


@kernel
def fold(
    images_i4: Integers2,
    left_gmm: Reals3,
    right_gnn: Reals3,
    left_edges: Integers1,
    right_edges: Integers1,
    mixing_gcc: Reals3,
    work: Reals2,
    matrix_csx: Reals3,
    out_csu: Reals3,
) -> None:
    """The transpose of `expand`, given the transposed rotations. A block counts twice, unless it is its own reverse."""
    size = left_gmm.shape[1] * right_gnn.shape[1]
    for i in range(len(images_i4)):
        to, g, start, copies = images_i4[i, 0], images_i4[i, 1], images_i4[i, 2], 2.0
        if start == images_i4[i, 3]:
            copies = 1.0
        for c in range(matrix_csx.shape[0]):
            for s in range(matrix_csx.shape[1]):
                block = matrix_csx[c, s], start
                if g >= 0:
                    block = _turned((left_gmm[g], left_edges), block, (right_gnn[g], right_edges), work)
                    _transposed((work[1], 0), 1.0, block, right_gnn.shape[1], left_gmm.shape[1], 0)
                    block = work[1], 0
                if g < 0 or mixing_gcc.shape[1] == 1:
                    _scaled((out_csu[c, s], to), copies, block, size, 1)
                    continue
                for d in range(len(matrix_csx)):
                    if mixing_gcc[g, c, d] != 0:
                        _scaled((out_csu[d, s], to), copies * mixing_gcc[g, c, d], block, size, 1)


@kernel
def _shared(pair: Array, vector: Array, sites: Any, found_n2: Array) -> int:
    """The sites that both atoms of a pair reach, as rows of `keys_s`.

    A pair gives the first and the last site of each atom, and by how much a site's key is less from the right one.
    Each overlap falls as a Gaussian, so a product counts only within an ellipsoid that the two ranges set.
    """
    (keys_s, vectors_s3, left_range, right_range), right, count = sites, pair[2], 0
    for left in range(pair[0], pair[1]):
        decay = 0.0
        for x in range(3):
            decay += vectors_s3[left, x] ** 2 * left_range + (vectors_s3[left, x] - vector[x]) ** 2 * right_range
        if decay < 1:
            while right < pair[3] and keys_s[right] < keys_s[left] - pair[4]:
                right += 1
            if right < pair[3] and keys_s[right] == keys_s[left] - pair[4]:
                found_n2[count, 0], found_n2[count, 1], count = left, right, count + 1
    return count


@kernel
def through_sites(
    pairs_p5: Integers2,
    vectors_p3: Reals2,
    keys_s: Integers1,
    vectors_s3: Reals2,
    ranges: Reals1,
    firsts: Integers1,
    left_sim: Reals3,
    right_sin: Reals3,
    found_n2: Integers2,
    work: Reals2,
    out_pmn: Reals3,
) -> None:
    """Adds Σ leftᵀ right over the sites that each pair shares. `ranges` are 1/range², `firsts` the rows of site 0."""
    (_, inner, rows), columns = left_sim.shape, right_sin.shape[2]
    for p in range(len(pairs_p5)):
        count = _shared(pairs_p5[p], vectors_p3[p], (keys_s, vectors_s3, ranges[0], ranges[1]), found_n2)
        for n in range(count):
            left, right = found_n2[n, 0] - firsts[0], found_n2[n, 1] - firsts[1]
            _scaled((work[0], n * inner * rows), 1.0, (left_sim, left * inner * rows), inner * rows, 0)
            _scaled((work[1], n * inner * columns), 1.0, (right_sin, right * inner * columns), inner * columns, 0)
        out = out_pmn, p * rows * columns, columns
        _product(out, (work[0], 0, 1, rows), (work[1], 0, columns), rows, count * inner, columns, 1)


@kernel
def adjoint_on_sites(
    pairs_p5: Integers2,
    vectors_p3: Reals2,
    keys_s: Integers1,
    vectors_s3: Reals2,
    ranges: Reals1,
    firsts: Integers1,
    side: int,
    others_sin: Reals3,
    found_n2: Integers2,
    blocks_pnz: Reals4,
    out_siz: Reals3,
) -> None:
    """For each shared site, adds its overlaps with the other atom times the pair's block, to its row on this `side`."""
    (_, inner, length), size = others_sin.shape, out_siz.shape[2]
    for p in range(len(pairs_p5)):
        for n in range(_shared(pairs_p5[p], vectors_p3[p], (keys_s, vectors_s3, ranges[0], ranges[1]), found_n2)):
            own, other = found_n2[n, side] - firsts[side], found_n2[n, 1 - side] - firsts[1 - side]
            left = others_sin, other * inner * length, length, 1
            _product(
                (out_siz, own * inner * size, size), left, (blocks_pnz, p * length * size, size), inner, length, size, 1
            )


@kernel
def copy_parts(starts_p2: Integers2, places_e2: Integers2, source_bx: Reals2, out_bx: Reals2) -> None:
    """From each block, the same elements go to the same places in another block. A row is (to, from) in both tables."""
    for b in range(len(out_bx)):
        for p in range(len(starts_p2)):
            for e in range(len(places_e2)):
                put(
                    out_bx[b],
                    starts_p2[p, 0] + places_e2[e, 0],
                    element(source_bx[b], starts_p2[p, 1] + places_e2[e, 1]),
                )
