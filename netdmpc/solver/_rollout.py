"""What a plan of inputs would bring each block from the present state, judged without a message.

A block takes its neighbours' variables as the solver has them, and pays their multipliers for its effects.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.native._kernel import Doubles, Integers, kernel
from netdmpc.native._program import fuse
from netdmpc.solver._products import StageMatrix
from netdmpc.solver._standard_form import Block
from netdmpc.solver._vectors import Dual, Primal, Terms
from netdmpc.solver._workspace import Workspace


class _Blocks(NamedTuple):
    total: int
    pitch: int
    # Where each block's variables and rows begin, in lines; and the variable that each row defines.
    variables: Integers
    rows: Integers
    defined: Integers
    # By slot: one where breaking a hard bound counts, and else zero.
    binding: Doubles


@kernel
def _roll(b: _Blocks, a: StageMatrix, p: Primal, d: Dual, plan: Doubles) -> None:
    for block in range(b.total):
        first, last = b.variables[block] * b.pitch, b.variables[block + 1] * b.pitch
        for t in range(b.pitch - 1):
            for row in range(b.rows[block], b.rows[block + 1]):
                slot = b.defined[row] * b.pitch + 1 + t
                plan[slot], total = 0.0, d.rhs[row * b.pitch + 1 + t]
                for k in range(a.starts[row], a.starts[row + 1]):
                    at = a.offsets[k] + t
                    total -= a.values[k] * (plan[at] if first <= at < last else p.y[at])
                plan[slot] = total


@kernel
def _assess(
    b: _Blocks, transposed: StageMatrix, terms: Terms, p: Primal, d: Dual, plan: Doubles, scores: Doubles
) -> None:
    for block in range(b.total):
        first, last = b.rows[block] * b.pitch, b.rows[block + 1] * b.pitch
        violation = cost = 0.0
        for line in range(b.variables[block], b.variables[block + 1]):
            for t in range(b.pitch - 1):
                i = line * b.pitch + 1 + t
                y, price = plan[i], terms.price[i]
                for k in range(transposed.starts[line], transposed.starts[line + 1]):
                    at = transposed.offsets[k] + t
                    price += 0.0 if first <= at < last else transposed.values[k] * d.z[at]
                outside = max(terms.soft_lower[i] - y, y - terms.soft_upper[i], 0.0)
                cost += p.weight[i] * (y - terms.target[i]) ** 2 / 2 + price * y
                cost += outside * (terms.soft_linear[i] + terms.soft_quadratic[i] * outside / 2)
                bound = min(max(y, terms.lower[i]), terms.upper[i])
                violation += b.binding[i] * abs(y - bound) / (abs(y) + abs(bound)) if y != bound else 0.0
        scores[2 * block], scores[2 * block + 1] = violation, cost


class Rollout:
    """For blocks whose rows define their variables with a coefficient of one."""

    def __init__(self, blocks: Mapping[str, Block], w: Workspace, binding: Floats) -> None:
        starts = (
            np.cumsum([0, *(len(lines.span[name]) for name in blocks)]) for lines in (w.variables, w.rows)
        )
        defined = np.concatenate(
            [w.variables.span[name].start + block.defined for name, block in blocks.items()]
        )
        layout = _Blocks(len(blocks), w.variables.pitch, next(starts), next(starts), defined, binding)
        self._plan, self._scores = (
            np.zeros((w.primal.size // layout.pitch, layout.pitch)),
            np.zeros((len(blocks), 2)),
        )
        self._run = fuse(
            _roll(layout, w.matrix, w.primal, w.dual, self._plan),
            _assess(layout, w.transposed, w.terms, w.primal, w.dual, self._plan, self._scores),
        )

    def __call__(self, plan: Floats) -> tuple[Floats, Floats, Floats]:
        """The plan with its defined variables made to fit, and each block's relative violation and cost."""
        self._plan[:] = plan
        self._run()
        return self._plan.copy(), *self._scores.T.copy()  # type: ignore[return-value]
