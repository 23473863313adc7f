"""A small state-space realisation of transfer functions. Dead time stays outside the state."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from netdmpc._arrays import Floats


@dataclass(frozen=True, eq=False)
class Transfer:
    """num(s)/den(s)·exp(−delay·s) in seconds, highest power first, from a signal of `source`."""

    output: str
    source: str
    input: str
    num: Floats
    den: Floats
    delay: float


class Path(NamedTuple):
    """How one transfer function's input drives the state, and what it passes straight through."""

    transfer: Transfer
    column: Floats
    through: Floats


@dataclass(frozen=True, eq=False)
class Realisation:
    """dx/dt = A·x + Σ column·input with the time in steps, and y = C·x.

    A `sampled` state has no dynamics. It holds what was passed through at the last instant.
    """

    A: Floats
    C: Floats
    sampled: list[int]
    paths: list[Path]


def realise(transfers: Sequence[Transfer], outputs: Sequence[str], sample_time: float) -> Realisation:
    """An output's integrators are shared, as are equal denominators: no sensor could tell them apart."""
    parts = [_partial_fractions(transfer, sample_time) for transfer in transfers]
    integrators = dict.fromkeys(outputs, 0)
    for transfer, (_, integrating, _, _) in zip(transfers, parts, strict=True):
        integrators[transfer.output] = max(integrators[transfer.output], len(integrating))

    # (output, the denominator without its leading one) -> first state. None marks a sampled state.
    starts: dict[tuple[str, tuple[float, ...] | None], int] = {}
    size, entries = 0, []
    for transfer, (through, integrating, num, den) in zip(transfers, parts, strict=True):
        chain = np.pad(integrating, (0, integrators[transfer.output] - len(integrating)))
        found = []
        for key, values in (
            ((0.0,) * len(chain), chain),
            (tuple(den.tolist()), num),
            (None, np.array([through][: through != 0])),
        ):
            if len(values):
                if (transfer.output, key) not in starts:
                    starts[transfer.output, key], size = size, size + len(values)
                found.append((key is None, starts[transfer.output, key], values))
        entries.append(found)

    size = max(size, 1)
    a, c = np.zeros((size, size)), np.zeros((len(outputs), size))
    sampled = [start for (_, key), start in starts.items() if key is None] if starts else [0]
    for (output, key), start in starts.items():
        c[outputs.index(output), start] = 1.0
        if key is not None:
            # The observer form, whose first state is its share of the output.
            own = slice(start, start + len(key))
            a[own, own] = np.eye(len(key), k=1)
            a[own, start] = np.negative(key)
    paths = [Path(transfer, np.zeros(size), np.zeros(size)) for transfer in transfers]
    for path, found in zip(paths, entries, strict=True):
        for direct, start, values in found:
            (path.through if direct else path.column)[start : start + len(values)] += values
    return Realisation(a, c, sampled, paths)


def _partial_fractions(transfer: Transfer, sample_time: float) -> tuple[float, Floats, Floats, Floats]:
    """G = through + Σ integrating[k]/s^(k+1) + num/den. The last two are highest power first."""
    num, den = (p[::-1] / sample_time ** np.arange(len(p)) for p in (transfer.num, transfer.den))
    num = np.pad(num, (0, len(den) - len(num))) / den[-1]
    den = den / den[-1]
    through = float(num[-1])
    num = (num - through * den)[:-1]
    den, integrating = np.trim_zeros(den, "f"), []
    while len(num) >= len(den):
        integrating.append(num[0] / den[0])
        rest = polynomial.polysub(num, integrating[-1] * den)
        num = np.pad(rest, (0, len(num) - len(rest)))[1:]
    return through, np.array(integrating[::-1]), num[::-1], den[-2::-1]
