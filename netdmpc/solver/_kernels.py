"""The steps of one iteration, for numba. Only the compiling process imports this; `_native` calls them.

A lag is an offset of one slot, so a product with A is vectorised along the horizon. Results never
depend on where a block sits in the arrays, so every layout gives the same iterates, bit for bit.
Only the sums may be reassociated. A stack of planes is passed with the `length` of one plane.
"""

import math
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import numba
from llvmlite import ir
from numba.extending import intrinsic

from netdmpc.solver._ledger import LEDGER, UNDECIDED
from netdmpc.solver._planes import (
    AIM,
    CENTRE,
    COMPLIANCE,
    FORCE,
    GAUGE,
    LAST_FORCE,
    LAST_RESIDUAL,
    LAST_STEP,
    LAST_Y,
    LAST_Z,
    LOWER,
    MOVE_GAUGE,
    MULTIPLIER,
    RESIDUAL,
    RHO,
    RHS,
    SOFT_LINEAR,
    SOFT_LOWER,
    SOFT_QUADRATIC,
    SOFT_UPPER,
    STEP,
    TAPE_WIDTH,
    TARGET,
    UPPER,
    WATCHED,
    Y,
    Z,
)
from netdmpc.solver._simd import add, lanes, load, multiply_add, offset, prefetch, store, zeros

# Pointers. Reals are of the precision that the kernel is exported for.
Doubles = Annotated[Any, "float64"]
Reals = Annotated[Any, None]
Indices = Annotated[Any, "int64"]
Offsets = Annotated[Any, "int32"]
Ledger = Annotated[Any, LEDGER]
Function = TypeVar("Function", bound=Callable[..., None])

EXPORTS: dict[str, tuple[Callable[..., None], str | None, dict[str, Any]]] = {}
inlined = numba.njit(error_model="numpy", forceinline=True)


def kernel(real: str | None = None, **options: Any) -> Callable[[Function], Function]:
    def export(function: Function) -> Function:
        EXPORTS[function.__name__ + (f"_{real}" if real else "")] = function, real, options
        return function

    return export


@intrinsic
def _call(_: Any, line: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        # Every argument is one word, and a C function ignores those that it does not take.
        word = ir.IntType(64)
        address, *words = (builder.load(builder.gep(arguments[0], [word(k)])) for k in range(TAPE_WIDTH))
        kind = ir.FunctionType(ir.VoidType(), [word] * len(words))
        builder.call(builder.inttoptr(address, kind.as_pointer()), words)
        return context.get_dummy_value()

    return numba.void(line), build


@kernel()
def play(tape: Indices) -> None:
    """Call the kernels on a tape, up to a line of zeros."""
    while tape[0]:
        _call(tape)
        tape = offset(tape, TAPE_WIDTH)


@kernel()
def copy(source: Doubles, target: Doubles, size: int) -> None:
    for i in range(size):
        target[i] = source[i]


@kernel()
def remember(source: Doubles, recent: Doubles, size: int, ledger: Ledger) -> None:
    """Keep an iterate until its sums have been judged."""
    target = offset(recent, ledger.iteration % (ledger.delay + 1) * size)
    for i in range(size):
        target[i] = source[i]


@kernel()
def increase(source: Doubles, target: Doubles, size: int) -> None:
    for i in range(size):
        target[i] += source[i]


@kernel()
def product(
    starts: Indices,
    offsets: Offsets,
    values: Doubles,
    x: Doubles,
    out: Doubles,
    stages: int,
    scratch: Doubles,
    first: int,
    last: int,
) -> None:
    """out[line, t] = Σ values · x[offsets + t] for lines first…last−1 of a stage matrix."""
    width = lanes(x)
    for line in range(first, last):
        begin, end = starts[line], starts[line + 1]
        for t in range(0, stages, 2 * width):
            low, high, odd_low, odd_high = zeros(x), zeros(x), zeros(x), zeros(x)
            for k in range(begin, end - 1, 2):
                even, odd = offsets[k] + t, offsets[k + 1] + t
                low = multiply_add(values[k], load(x, even), low)
                odd_low = multiply_add(values[k + 1], load(x, odd), odd_low)
                if stages - t > width:
                    high = multiply_add(values[k], load(x, even + width), high)
                    odd_high = multiply_add(values[k + 1], load(x, odd + width), odd_high)
            if (end - begin) & 1:
                low = multiply_add(values[end - 1], load(x, offsets[end - 1] + t), low)
                high = multiply_add(values[end - 1], load(x, offsets[end - 1] + t + width), high)
            store(scratch, t, add(low, odd_low))
            store(scratch, t + width, add(high, odd_high))
        slot = line * (stages + 1) + 1
        for t in range(stages):
            out[slot + t] = scratch[t]


@kernel()
def recentre(terms: Doubles, primal: Doubles, length: int, size: int) -> None:
    """Move the proximal centre to y, and fold it into what each variable aims for."""
    for i in range(size):
        y, target = primal[Y * length + i], terms[TARGET * length + i]
        pull = primal[RHO * length + i] * primal[COMPLIANCE * length + i]
        primal[CENTRE * length + i], primal[AIM * length + i] = y, target + pull * (y - target)


@kernel()
def minimise(terms: Doubles, primal: Doubles, length: int, size: int, soft: Indices, softs: int) -> None:
    """The inner minimisation, in closed form for each variable. `soft` lists those with a penalty."""
    y, last, force = (
        offset(primal, Y * length),
        offset(primal, LAST_Y * length),
        offset(primal, FORCE * length),
    )
    aim, compliance = offset(primal, AIM * length), offset(primal, COMPLIANCE * length)
    lower, upper = offset(terms, LOWER * length), offset(terms, UPPER * length)
    for i in range(size):
        last[i] = y[i]
        y[i] = min(max(aim[i] - compliance[i] * force[i], lower[i]), upper[i])
    for k in range(softs):
        i = soft[k]
        free = aim[i] - compliance[i] * force[i]
        edge = min(max(free, terms[SOFT_LOWER * length + i]), terms[SOFT_UPPER * length + i])
        excess = max(abs(free - edge) - compliance[i] * terms[SOFT_LINEAR * length + i], 0.0)
        excess /= 1.0 + compliance[i] * terms[SOFT_QUADRATIC * length + i]
        y[i] = min(max(edge + math.copysign(excess, free - edge), lower[i]), upper[i])


@kernel()
def subtract_rhs(dual: Doubles, length: int, size: int) -> None:
    for i in range(size):
        dual[RESIDUAL * length + i] -= dual[RHS * length + i]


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


@kernel("float32")
@kernel("float64")
def solve_patches(
    table: Indices,
    take: Indices,
    put: Indices,
    pool: Reals,
    residual: Doubles,
    corrections: Doubles,
    work: Reals,
    first: int,
    last: int,
) -> None:
    """Solve block-tridiagonal systems, factored as in `StagedFactor`.

    A line of `table` is: rows, stages, number of couplings, place in `pool`, place in `take` and `put`.
    """
    width = lanes(pool)
    for patch in range(first, last):
        rows, stages, couplings = table[5 * patch], table[5 * patch + 1], table[5 * patch + 2]
        n, pitch = rows + (rows & 1), (rows + width - 1) & -width
        inverse, place, size = offset(pool, table[5 * patch + 3]), table[5 * patch + 4], n * pitch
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


@kernel(fastmath={"reassoc"})
def measure(
    terms: Doubles,
    primal: Doubles,
    length: int,
    size: int,
    dual: Doubles,
    dual_length: int,
    rows: int,
    sums: Doubles,
    proximal: int,
) -> None:
    """This shard's share of the referee's `Sums`, in their order."""
    residual = ascent = residual_change = gap = 0.0
    for i in range(rows):
        r, step, z = dual[RESIDUAL * dual_length + i], dual[STEP * dual_length + i], dual[Z * dual_length + i]
        residual += r * step
        ascent += r * (z - dual[MULTIPLIER * dual_length + i])
        residual_change += (r - dual[LAST_RESIDUAL * dual_length + i]) * (
            step - dual[LAST_STEP * dual_length + i]
        )
        gap += r * (z - dual[LAST_Z * dual_length + i])

    input_change = inputs = weighted_inputs = cost = plan = leak = 0.0
    for i in range(size):
        y, watched, gauge = primal[Y * length + i], primal[WATCHED * length + i], primal[GAUGE * length + i]
        input_change += watched * (y - primal[LAST_Y * length + i]) ** 2
        inputs += watched * y * y
        weighted_inputs += watched * gauge * y * y
        cost += gauge * (y - terms[TARGET * length + i]) ** 2
        plan += gauge * y * y
        push = primal[FORCE * length + i] - primal[LAST_FORCE * length + i]
        held = ((push > 0) & (y == terms[LOWER * length + i])) | (
            (push < 0) & (y == terms[UPPER * length + i])
        )
        leak += (0.0 if held else push * push) * primal[COMPLIANCE * length + i]

    move = input_move = 0.0
    for i in range(size if proximal else 0):
        distance = (primal[Y * length + i] - primal[CENTRE * length + i]) ** 2
        move += primal[MOVE_GAUGE * length + i] * distance
        input_move += primal[WATCHED * length + i] * distance
    sums[0], sums[1], sums[2], sums[3] = residual, ascent + residual, residual_change, input_change
    sums[4], sums[5], sums[6], sums[7] = inputs, weighted_inputs, cost, plan
    sums[8], sums[9], sums[10], sums[11] = gap, leak, move, input_move


@kernel()
def ascend(
    primal: Doubles, length: int, size: int, dual: Doubles, dual_length: int, rows: int, ledger: Ledger
) -> None:
    """Take the step, extrapolate, and remember this iterate for the next one's differences."""
    if ledger.verdict != UNDECIDED:
        return
    z, last_z = offset(dual, Z * dual_length), offset(dual, LAST_Z * dual_length)
    multiplier, step = offset(dual, MULTIPLIER * dual_length), offset(dual, STEP * dual_length)
    momentum = ledger.momentum
    for i in range(rows):
        last_z[i] = z[i]
        new = z[i] + step[i]
        z[i] = new + momentum * (new - multiplier[i])
        multiplier[i] = new
    for i in range(rows):
        dual[LAST_RESIDUAL * dual_length + i] = dual[RESIDUAL * dual_length + i]
        dual[LAST_STEP * dual_length + i] = step[i]
    for i in range(size):
        primal[LAST_FORCE * length + i] = primal[FORCE * length + i]
