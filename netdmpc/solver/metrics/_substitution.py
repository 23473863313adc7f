"""Forward and back substitution with block-tridiagonal factors."""

from netdmpc.native._kernel import Doubles, Integers, Offsets, Reals, inlined, kernels
from netdmpc.native._simd import add, lanes, load, multiply_add, offset, prefetch, store, zeros


@inlined
def _accumulate(matrix: Reals, n: int, pitch: int, x: Reals, start: Reals, out: Reals, ahead: Reals) -> Reals:
    """out = start + Mᵀx, for a matrix of n lines of `pitch` entries; n is even.

    Meanwhile memory is fetched from `ahead` on. Returns how far that got.
    """
    width, i = lanes(x), 0
    while pitch - i >= 3 * width:
        a, b, c = load(start, i), load(start, i + width), load(start, i + 2 * width)
        if pitch - i == 3 * width or pitch - i == 5 * width:
            for k in range(n):
                at = k * pitch + i
                a = multiply_add(x[k], load(matrix, at), a)
                b = multiply_add(x[k], load(matrix, at + width), b)
                c = multiply_add(x[k], load(matrix, at + 2 * width), c)
                prefetch(ahead, k * width)
            done = 3 * width
        else:
            d = load(start, i + 3 * width)
            for k in range(n):
                at = k * pitch + i
                a = multiply_add(x[k], load(matrix, at), a)
                b = multiply_add(x[k], load(matrix, at + width), b)
                c = multiply_add(x[k], load(matrix, at + 2 * width), c)
                d = multiply_add(x[k], load(matrix, at + 3 * width), d)
                prefetch(ahead, k * width)
            store(out, i + 3 * width, d)
            done = 4 * width
        store(out, i, a)
        store(out, i + width, b)
        store(out, i + 2 * width, c)
        i, ahead = i + done, offset(ahead, n * width)
    # With so few vectors, odd and even lines get their own sums, to hide the latency of the additions.
    a, c = load(start, i), zeros(x)
    if pitch - i == 2 * width:
        b, d = load(start, i + width), zeros(x)
        for pair in range(n >> 1):
            at = 2 * pair * pitch + i
            a = multiply_add(x[2 * pair], load(matrix, at), a)
            b = multiply_add(x[2 * pair], load(matrix, at + width), b)
            c = multiply_add(x[2 * pair + 1], load(matrix, at + pitch), c)
            d = multiply_add(x[2 * pair + 1], load(matrix, at + pitch + width), d)
            prefetch(ahead, pair * width)
        store(out, i, add(a, c))
        store(out, i + width, add(b, d))
        ahead = offset(ahead, (n >> 1) * width)
    elif pitch - i == width:
        for pair in range(n >> 1):
            a = multiply_add(x[2 * pair], load(matrix, 2 * pair * pitch + i), a)
            c = multiply_add(x[2 * pair + 1], load(matrix, (2 * pair + 1) * pitch + i), c)
        store(out, i, add(a, c))
    return ahead


def _solve(
    table: Integers,
    modes: Offsets,
    mode: int,
    take: Integers,
    put: Integers,
    pool: Reals,
    residual: Doubles,
    corrections: Doubles,
    work: Reals,
    first: int,
    last: int,
) -> None:
    """Solve block-tridiagonal systems, factored as in `StagedFactor`.

    A line of `table` is: rows, stages, number of couplings, place in `pool`, place in `take` and `put`,
    and index in `modes`. Only those in this `mode` are solved.
    """
    width = lanes(pool)
    for patch in range(first, last):
        line = offset(table, 6 * patch)
        if modes[line[5]] != mode:
            continue
        rows, stages, couplings = line[0], line[1], line[2]
        n, pitch = rows + (rows & 1), (rows + width - 1) & -width
        inverse, place, size = offset(pool, line[3]), line[4], n * pitch
        down = offset(inverse, stages * size)
        up = offset(down, couplings * size)
        advance, ahead = size if couplings > 1 else 0, offset(up, couplings * size)
        # In `work`: the right-hand side, the solution, one line of zeros, and one of scratch.
        solution, zero = offset(work, stages * pitch), offset(work, 2 * stages * pitch)
        scratch = offset(zero, pitch)
        for t in range(stages if rows else 0):
            store(work, (t + 1) * pitch - width, zeros(work))
        for i in range(pitch):
            zero[i] = 0.0
        for k in range(rows):
            for t in range(stages):
                work[t * pitch + k] = residual[take[place + k] + t]
        for t in range(stages):
            side, here = offset(work, t * pitch), offset(solution, t * pitch)
            if t > 0:
                ahead = _accumulate(
                    offset(down, (t - 1) * advance), n, pitch, offset(here, -pitch), side, side, ahead
                )
            ahead = _accumulate(offset(inverse, t * size), n, pitch, side, zero, here, ahead)
        for t in range(stages - 2, -1, -1):
            here = offset(solution, t * pitch)
            ahead = _accumulate(offset(up, t * advance), n, pitch, offset(here, pitch), zero, scratch, ahead)
            ahead = _accumulate(offset(inverse, t * size), n, pitch, scratch, here, here, ahead)
        for k in range(rows):
            for t in range(stages):
                corrections[put[place + k] + t] = solution[t * pitch + k]


SUBSTITUTE = kernels(_solve, "float32", "float64")
