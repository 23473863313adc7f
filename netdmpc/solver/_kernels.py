"""The compiled steps of one iteration, over a shard's flat arrays.

Each variable and each row has N + 1 consecutive slots: stage −1, then the N stages. A lag is
then an offset of one, and a product with A is vectorised along the horizon. Results never depend
on where a block sits in the arrays, so every layout gives the same iterates, bit for bit. Only
the sums may be reassociated.
"""

import fcntl
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from netdmpc._arrays import Floats, Indices
from netdmpc.solver._block import LOWER, SOFT_LINEAR, SOFT_LOWER, SOFT_QUADRATIC, SOFT_UPPER, TARGET, UPPER
from netdmpc.solver._simd import SLACK, VECTOR_BYTES, add, lanes, load, multiply_add, prefetch, store, zeros

# Planes of `primal`. FORCE is Aᵀz. A variable minimises ½(y − AIM)²/COMPLIANCE + FORCE·y: its own
# WEIGHT and the proximal term ½·RHO·(y − CENTRE)² in one. GAUGE is its weight in the stopping rule.
Y, LAST_Y, FORCE, LAST_FORCE, AIM, COMPLIANCE, WEIGHT, RHO, CENTRE, GAUGE, WATCHED, MOVE_GAUGE = range(12)
PRIMAL_PLANES = 12
# Planes of `dual`. Z is the extrapolated multiplier, STEP is L⁻¹·RESIDUAL.
Z, LAST_Z, MULTIPLIER, RESIDUAL, LAST_RESIDUAL, STEP, LAST_STEP, RHS = range(8)
DUAL_PLANES = 8
# Entries of `sums`; `Sums` in the referee says what they are.
SUMS = 12

Function = TypeVar("Function", bound=Callable[..., Any])
Offsets = NDArray[np.int32]


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile without the GIL, and cache where some folder is writable."""

    def decorate(function: Function) -> Function:
        settings = {"nogil": True, "error_model": "numpy", **options}
        try:
            return cast(Function, numba.njit(cache=True, **settings)(function))
        except RuntimeError:
            return cast(Function, numba.njit(**settings)(function))

    return decorate


@kernel()
def product(
    starts: Indices,
    offsets: Offsets,
    values: Floats,
    x: Floats,
    out: Floats,
    stages: int,
    first: int,
    last: int,
) -> None:
    """out[line, t] = Σ values · x[offsets + t] for lines first…last−1 of a stage matrix."""
    width = lanes(x)
    scratch = np.empty(stages + SLACK)
    for line in range(first, last):
        begin, end = np.uint64(starts[line]), np.uint64(starts[line + 1])
        for t in range(0, stages, 2 * width):
            low, high = zeros(x), zeros(x)
            if stages - t > width:
                for k in range(begin, end):
                    low = multiply_add(values[k], load(x, offsets[k] + t), low)
                    high = multiply_add(values[k], load(x, offsets[k] + t + width), high)
            else:
                for k in range(begin, end):
                    low = multiply_add(values[k], load(x, offsets[k] + t), low)
            store(scratch, t, low)
            store(scratch, t + width, high)
        slot = line * (stages + 1) + 1
        for t in range(stages):
            out[np.uint64(slot + t)] = scratch[t]


@kernel()
def recentre(terms: Floats, primal: Floats, size: int) -> None:
    """Move the proximal centre to y, and fold it into what each variable aims for."""
    for i in range(size):
        primal[CENTRE, i] = primal[Y, i]
        pull = primal[RHO, i] * primal[COMPLIANCE, i]
        primal[AIM, i] = terms[TARGET, i] + pull * (primal[Y, i] - terms[TARGET, i])


@kernel()
def minimise(terms: Floats, primal: Floats, soft: Indices, size: int) -> None:
    """The inner minimisation, in closed form for each variable."""
    y, last, force = primal[Y], primal[LAST_Y], primal[FORCE]
    aim, compliance, lower, upper = primal[AIM], primal[COMPLIANCE], terms[LOWER], terms[UPPER]
    for i in range(size):
        last[i] = y[i]
        y[i] = min(max(aim[i] - compliance[i] * force[i], lower[i]), upper[i])
    for i in soft:
        free = aim[i] - compliance[i] * force[i]
        edge = min(max(free, terms[SOFT_LOWER, i]), terms[SOFT_UPPER, i])
        excess = max(abs(free - edge) - compliance[i] * terms[SOFT_LINEAR, i], 0.0)
        excess /= 1.0 + compliance[i] * terms[SOFT_QUADRATIC, i]
        y[i] = min(max(edge + np.copysign(excess, free - edge), lower[i]), upper[i])


@kernel()
def subtract_rhs(dual: Floats, size: int) -> None:
    residual, rhs = dual[RESIDUAL], dual[RHS]
    for i in range(size):
        residual[i] -= rhs[i]


@kernel(inline="always")
def _accumulate(pool: Any, matrix: int, n: int, pitch: int, work: Any, x: int, start: int, out: int, ahead: int) -> int:
    """work[out:] = work[start:] + Mᵀ·work[x:], for the matrix of n lines of `pitch` at pool[matrix:].

    n is even. Meanwhile the pool is fetched from `ahead` on; returns how far that got.
    """
    width, i = lanes(pool), 0
    while pitch - i >= 3 * width:
        a, b, c = load(work, start + i), load(work, start + i + width), load(work, start + i + 2 * width)
        d, at = load(work, start + i + 3 * width), matrix + i
        if pitch - i == 3 * width or pitch - i == 5 * width:
            for k in range(n):
                scalar = work[np.uint64(x + k)]
                a = multiply_add(scalar, load(pool, at), a)
                b = multiply_add(scalar, load(pool, at + width), b)
                c = multiply_add(scalar, load(pool, at + 2 * width), c)
                prefetch(pool, ahead)
                at, ahead = at + pitch, ahead + width
            done = 3 * width
        else:
            for k in range(n):
                scalar = work[np.uint64(x + k)]
                a = multiply_add(scalar, load(pool, at), a)
                b = multiply_add(scalar, load(pool, at + width), b)
                c = multiply_add(scalar, load(pool, at + 2 * width), c)
                d = multiply_add(scalar, load(pool, at + 3 * width), d)
                prefetch(pool, ahead)
                at, ahead = at + pitch, ahead + width
            store(work, out + i + 3 * width, d)
            done = 4 * width
        store(work, out + i, a)
        store(work, out + i + width, b)
        store(work, out + i + 2 * width, c)
        i += done
    # With so few vectors, odd and even lines get their own sums, to hide the latency of the additions.
    a, c, at = load(work, start + i), zeros(work), matrix + i
    if pitch - i == 2 * width:
        b, d = load(work, start + i + width), zeros(work)
        for k in range(0, n, 2):
            even, odd = work[np.uint64(x + k)], work[np.uint64(x + k + 1)]
            a = multiply_add(even, load(pool, at), a)
            b = multiply_add(even, load(pool, at + width), b)
            c = multiply_add(odd, load(pool, at + pitch), c)
            d = multiply_add(odd, load(pool, at + pitch + width), d)
            prefetch(pool, ahead)
            at, ahead = at + 2 * pitch, ahead + width
        store(work, out + i, add(a, c))
        store(work, out + i + width, add(b, d))
    elif pitch - i == width:
        for k in range(0, n, 2):
            a = multiply_add(work[np.uint64(x + k)], load(pool, at), a)
            c = multiply_add(work[np.uint64(x + k + 1)], load(pool, at + pitch), c)
            at += 2 * pitch
        store(work, out + i, add(a, c))
    return ahead


@kernel()
def solve_patches(
    table: Indices, slots: Indices, pool: Any, residual: Floats, corrections: Floats, first: int, last: int
) -> None:
    """Solve block-tridiagonal systems, factored as in `StagedFactor`.

    A line of `table` is: rows, stages, number of couplings, place in `pool`, place in `slots`.
    """
    width, room = lanes(pool), 0
    for patch in range(first, last):
        room = max(room, (2 * table[patch, 1] + 2) * (table[patch, 0] + width))
    work = np.zeros(room + 3 * SLACK, pool.dtype)
    work = work[-np.int64(work.ctypes.data) % VECTOR_BYTES * width // VECTOR_BYTES :]
    for patch in range(first, last):
        rows, stages, couplings = table[patch, 0], table[patch, 1], table[patch, 2]
        n, pitch = rows + rows % 2, (rows + width - 1) // width * width
        inverse, place, size = table[patch, 3], table[patch, 4], n * pitch
        down = inverse + stages * size
        up = down + couplings * size
        advance, ahead = size if couplings > 1 else 0, up + couplings * size
        # In `work`: the right-hand side, the solution, one line of zeros, and one of scratch.
        solution, zero, scratch = stages * pitch, 2 * stages * pitch, (2 * stages + 1) * pitch
        for t in range(stages if rows else 0):
            store(work, (t + 1) * pitch - width, zeros(work))
        for i in range(0, pitch, width):
            store(work, zero + i, zeros(work))
        for k in range(rows):
            slot = slots[0, place + k]
            for t in range(stages):
                work[np.uint64(t * pitch + k)] = residual[np.uint64(slot + t)]
        for t in range(stages):
            here = t * pitch
            if t > 0:
                ahead = _accumulate(pool, down + (t - 1) * advance, n, pitch, work, solution + here - pitch, here, here, ahead)
            ahead = _accumulate(pool, inverse + t * size, n, pitch, work, here, zero, solution + here, ahead)
        for t in range(stages - 2, -1, -1):
            here = solution + t * pitch
            ahead = _accumulate(pool, up + t * advance, n, pitch, work, here + pitch, zero, scratch, ahead)
            ahead = _accumulate(pool, inverse + t * size, n, pitch, work, scratch, here, here, ahead)
        for k in range(rows):
            slot = slots[1, place + k]
            for t in range(stages):
                corrections[np.uint64(slot + t)] = work[np.uint64(solution + t * pitch + k)]


@kernel(fastmath={"reassoc"})
def measure(terms: Floats, primal: Floats, dual: Floats, variables: int, rows: int, proximal: bool) -> Floats:
    """This shard's share of the sums that the referee reads, in the order of `Sums`."""
    residual = ascent = residual_change = gap = 0.0
    r, last_r, step, last_step = dual[RESIDUAL], dual[LAST_RESIDUAL], dual[STEP], dual[LAST_STEP]
    z, last_z, multiplier = dual[Z], dual[LAST_Z], dual[MULTIPLIER]
    for i in range(rows):
        residual += r[i] * step[i]
        ascent += r[i] * (z[i] - multiplier[i])
        residual_change += (r[i] - last_r[i]) * (step[i] - last_step[i])
        gap += r[i] * (z[i] - last_z[i])

    input_change = inputs = weighted_inputs = cost = size = leak = 0.0
    y, last_y, watched, gauge = primal[Y], primal[LAST_Y], primal[WATCHED], primal[GAUGE]
    target, lower, upper = terms[TARGET], terms[LOWER], terms[UPPER]
    force, last_force, compliance = primal[FORCE], primal[LAST_FORCE], primal[COMPLIANCE]
    for i in range(variables):
        input_change += watched[i] * (y[i] - last_y[i]) ** 2
        inputs += watched[i] * y[i] ** 2
        weighted_inputs += watched[i] * gauge[i] * y[i] ** 2
        cost += gauge[i] * (y[i] - target[i]) ** 2
        size += gauge[i] * y[i] ** 2
        push = force[i] - last_force[i]
        held = ((push > 0) & (y[i] == lower[i])) | ((push < 0) & (y[i] == upper[i]))
        leak += (0.0 if held else push * push) * compliance[i]

    move = input_move = 0.0
    if proximal:
        centre, move_gauge = primal[CENTRE], primal[MOVE_GAUGE]
        for i in range(variables):
            move += move_gauge[i] * (y[i] - centre[i]) ** 2
            input_move += watched[i] * (y[i] - centre[i]) ** 2
    return np.array(
        (residual, ascent + residual, residual_change, input_change, inputs, weighted_inputs,
         cost, size, gap, leak, move, input_move)
    )  # fmt: skip


@kernel()
def ascend(primal: Floats, dual: Floats, variables: int, rows: int, momentum: float) -> None:
    """Take the step, extrapolate, and remember this iterate for the next one's differences."""
    z, last_z, multiplier, step = dual[Z], dual[LAST_Z], dual[MULTIPLIER], dual[STEP]
    for i in range(rows):
        last_z[i] = z[i]
        new = z[i] + step[i]
        z[i] = new + momentum * (new - multiplier[i])
        multiplier[i] = new
    r, last_r, last_step = dual[RESIDUAL], dual[LAST_RESIDUAL], dual[LAST_STEP]
    for i in range(rows):
        last_r[i], last_step[i] = r[i], step[i]
    force, last_force = primal[FORCE], primal[LAST_FORCE]
    for i in range(variables):
        last_force[i] = force[i]


@cache
def compile_all() -> None:
    """Compile or load every kernel now, one process at a time: simultaneous first compiles can crash."""
    plane, planes, none = np.zeros(SLACK), np.zeros((PRIMAL_PLANES, SLACK)), np.arange(0)
    with open(__file__, "rb") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        product(none, none.astype(np.int32), plane, plane, plane, 1, 0, 0)
        recentre(planes, planes, 0)
        minimise(planes, planes, none, 0)
        subtract_rhs(planes, 0)
        for pool in (plane, plane.astype(np.float32)):
            solve_patches(none.reshape(0, 5), none.reshape(2, 0), pool, plane, plane, 0, 0)
        measure(planes, planes, planes, 0, 0, False)
        ascend(planes, planes, 0, 0, 0.0)
