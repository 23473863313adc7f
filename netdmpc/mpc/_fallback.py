"""Choosing between an unfinished solve's plan and the last one."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from netdmpc._arrays import Floats, Indices
from netdmpc.model._bounds import admissible
from netdmpc.mpc._lowering import Lowering
from netdmpc.solver._rollout import Rollout
from netdmpc.solver._shard import Shard

# Violations of hard bounds, summed relative to their size, that differ by less than this count as equal.
SAME_VIOLATION = 1e-2


class Fallback:
    """`inputs` are the lines of the shard's inputs. Their stages before `first` are on their way already."""

    def __init__(self, shard: Shard, parts: Mapping[str, Lowering], inputs: Indices, first: int) -> None:
        w, chosen, below = shard.workspace, list[int](), list[int]()
        # Move blocks and a peak's bound are no limits of the plant, and a shifted plan keeps neither.
        binding = np.ones(w.primal.size)
        for name, part in parts.items():
            own, lines = w.variables.view(binding, name), w.variables.span[name]
            own[part.rate or slice(0), part.blocked] = 0.0
            for peak in part.peaks:
                own[peak.below] = 0.0
                chosen += lines[peak.chosen]
                below += lines[peak.below]
        self._chosen, self._below = chosen, below
        self._rollout, self._inputs, self._first = Rollout(shard.blocks, w, binding), inputs, first
        self._y, self._target, self._upper = (
            v[: w.primal.size].reshape(-1, w.variables.pitch)
            for v in (w.primal.y, w.terms.target, w.terms.upper)
        )
        self._known = ~w.free[: w.primal.size].reshape(self._y.shape)
        self._sizes = [len(block.weights) for block in shard.blocks.values()]

    def choose(
        self, last: Floats, safe: Floats, previous: Floats, limits: Floats
    ) -> tuple[Floats, NDArray[np.bool_]]:
        """The unfinished plan as it would play out, and the lines of the subsystems for which it is better.

        Where the `last` plan has run out it holds its last input. Without any, it is the `safe` input.
        """
        last = last.copy()
        last[:, self._first] = np.where(np.isnan(last[:, self._first]), safe, last[:, self._first])
        (plan, violation, cost), (_, old_violation, old_cost) = (
            self._played(inputs, previous, limits) for inputs in (self._y[self._inputs, 1:], last)
        )
        with np.errstate(invalid="ignore"):
            tie = np.abs(violation - old_violation) < SAME_VIOLATION
            better = np.where(tie, cost < old_cost, violation < old_violation) | ~np.isfinite(old_cost)
        return plan, np.repeat(better & np.isfinite(cost), self._sizes)

    def _played(self, inputs: Floats, previous: Floats, limits: Floats) -> tuple[Floats, Floats, Floats]:
        plan = np.where(self._known, self._target, self._y)
        for t in range(self._first, inputs.shape[1]):
            wanted = np.where(np.isnan(inputs[:, t]), previous, inputs[:, t])
            plan[self._inputs, t + 1] = previous = admissible(wanted, previous, limits)
        if self._chosen:
            # Each plan pays for its own peak.
            plan[self._chosen, 1:] = 0.0
            excess = self._rollout(plan)[0][self._below, 1:] - self._upper[self._below, 1:]
            plan[self._chosen, 1] = excess.max(axis=1, initial=0.0)
        return self._rollout(plan)
