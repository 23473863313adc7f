"""The factors of a shard's patches for weights that follow the bounds."""

from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from netdmpc._arrays import Floats, Indices
from netdmpc.native._kernel import Call
from netdmpc.native._program import fuse
from netdmpc.native._simd import LANES, aligned_zeros
from netdmpc.native._threads import spread
from netdmpc.solver._communicator import Communicator, Rounds
from netdmpc.solver._products import stage_matrix
from netdmpc.solver._workspace import Lines, Workspace
from netdmpc.solver.metrics._factors import SparseFactor, StagedFactor, returnable_zeros
from netdmpc.solver.metrics._metric import Metric
from netdmpc.solver.metrics._patches import PatchRule
from netdmpc.solver.metrics._staged import DOUBLE, SINGLE, Patches, refit


class Refitter:
    """The shares stand, so only the compliance travels, and only the patches that it changed are factored."""

    def __init__(self, communicator: Communicator, rule: PatchRule, metric: Metric, w: Workspace) -> None:
        self._communicator, self._rule, self._metric, self._w = communicator, rule, metric, w
        topology, host, me = communicator.topology, communicator.host, communicator.me
        self._owners = {
            name: sorted(owners)
            for name in communicator.local
            if (
                owners := {o for p in topology.patches_of[name] if host[o := topology.patches[p].owner] != me}
            )
        }
        # Those who read a block, and are elsewhere or are members of a patch that is.
        self._told = [
            (name, reader)
            for name in communicator.local
            for reader in topology.readers[name]
            if host[reader] != me or reader in self._owners
        ]
        self._fitted: _Fitted | None = None

    def refit(self, following: bool) -> Rounds[None]:
        """Unless this shard is `following`, its own weights are the resting ones."""
        w, resting, communicator = self._w, self._rule.compliance, self._communicator
        letters = (
            (name, reader, w.variables.view(w.primal.compliance, name)[:, 1:]) for name, reader in self._told
        )
        boxes = yield from communicator.deliver(
            (name, reader, own.copy())
            for name, reader, own in letters
            if following and (own != resting[name]).any()
        )
        news = {source: new for box in boxes.values() for source, new in box.items()}
        if communicator.topology.overlapping:
            passed = yield from communicator.deliver(
                (name, owner, boxes[name])
                for name, owners in self._owners.items()
                if boxes[name]
                for owner in owners
            )
            news |= {
                source: new
                for box in passed.values()
                for told in box.values()
                for source, new in told.items()
            }
        self._metric.rest()
        if following or news:
            self._fitted = self._fitted or _Fitted(self._rule, self._metric, w)
            self._fitted.take(news)


class _Fitted:
    def __init__(self, rule: PatchRule, metric: Metric, w: Workspace) -> None:
        self._rule, self._metric = rule, metric
        self._own = w.primal.compliance[: w.primal.size].reshape(-1, w.variables.pitch)[:, 1:]
        resting = dict(rule.compliance)
        for strip, _ in rule.patches.values():
            resting |= strip.compliance
        self._lines = Lines(((name, len(compliance)) for name, compliance in resting.items()), w.stages)
        self._resting = np.concatenate(list(resting.values()))
        self._compliance, (self._changed, self._moved) = (
            self._resting.copy(),
            np.zeros((2, self._lines.count), np.int32),
        )
        self._staged = [index for index, factor in metric.factors.items() if isinstance(factor, StagedFactor)]
        self._sparse = {index: metric.factors[index] for index in metric.factors.keys() - self._staged}

    def take(self, news: Mapping[str, Floats]) -> None:
        compliance = self._resting.copy()
        for source in news.keys() & self._lines.span.keys():
            self._lines.view(compliance.reshape(-1), source)[:] = news[source]
        compliance[: len(self._own)] = self._own
        self._changed[:], self._moved[:] = (
            (compliance != old).any(axis=1) for old in (self._resting, self._compliance)
        )
        self._compliance[:] = compliance
        if self._staged:
            self._refit()
        for index in list(self._sparse):
            sources = self._rule.patches[index][1]
            lines = [line for source in sources for line in self._lines.span[source]]
            if self._changed[lines].any():
                if self._moved[lines].any():
                    del self._sparse[index]  # The next needs its memory.
                    given = {name: self._lines.view(compliance.reshape(-1), name) for name in sources}
                    self._sparse[index] = SparseFactor.of(self._rule.strip(index, given))
                self._metric.refitted[index] = self._sparse[index]

    @cached_property
    def _refit(self) -> Callable[[], None]:
        rule, span, stages, topology = (
            self._rule,
            self._lines.span,
            self._lines.pitch,
            self._rule.communicator.topology,
        )
        strips, members = [rule.patches[index] for index in self._staged], dict[str, Any]()
        for index, (strip, _) in zip(self._staged, strips, strict=True):
            members |= zip(
                topology.patches[index].members, zip(strip.heights(), strip.links, strict=True), strict=True
            )

        def entries(height: int, links: Mapping[str, Floats]) -> tuple[int, Indices, Indices, Floats]:
            parts = []
            for source, link in sorted(links.items()):
                lag, row, column = np.nonzero(link)
                parts.append((row, 2 * (span[source].start + column) + lag, link[lag, row, column]))
            return (height, *map(np.concatenate, zip(*parts, strict=True)))  # type: ignore[return-value]

        heights = Lines(((name, height) for name, (height, _) in members.items()), 1).span
        rows = [
            [row for name in topology.patches[index].members for row in heights[name]]
            for index in self._staged
        ]
        variables = [[line for source in shares for line in span[source]] for _, shares in strips]
        order, width = (np.array([len(lines) for lines in part]) for part in (rows, variables))
        side = order + -order % LANES
        starts = np.cumsum(
            np.pad([order, width, (3 * stages - 2) * (order + order % 2) * side], ((0, 0), (1, 0))), axis=1
        )
        pool = returnable_zeros((starts[2, -1] + LANES,), np.dtype(np.float64))
        patches = Patches(
            stages,
            stage_matrix(entries(*member) for member in members.values()),
            np.column_stack([[*self._staged, 0], *starts, 0 * starts[0]]),
            np.fromiter(chain.from_iterable(rows), np.int64),
            np.fromiter(chain.from_iterable(variables), np.int64),
            np.concatenate([share for _, shares in strips for share in shares.values()]),
            self._compliance,
            self._changed,
            self._moved,
            pool.view(np.float32),
            pool,
        )
        self._metric.add_pool(self._staged, patches.singles, 2 * starts[2, :-1], SINGLE)
        self._metric.add_pool(self._staged, pool, starts[2, :-1], DOUBLE)
        room, modes = int(((2 * stages + 4) * side**2 + (2 * side + 1) * width).max()), self._metric.modes

        def part(first: int, last: int) -> Call:
            return refit(
                patches,
                modes,
                np.zeros(self._lines.count, np.int64),
                aligned_zeros(room, np.float64),
                first,
                last,
            )

        return fuse(spread(part, np.cumsum([0, *(4 * stages * side**3)])))
