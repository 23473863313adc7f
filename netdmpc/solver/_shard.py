"""One shard of one island: setting the iteration up, and running it to a verdict."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._settings import SolverSettings
from netdmpc._status import Status
from netdmpc.native._program import fuse
from netdmpc.solver._choice import Choice, choose_metric
from netdmpc.solver._communicator import Communicator, PeerError, Rounds
from netdmpc.solver._exchange import Round, schedule
from netdmpc.solver._iteration import Method, iteration
from netdmpc.solver._standard_form import Block, Columns
from netdmpc.solver._state import STATUSES
from netdmpc.solver._topology import Cover
from netdmpc.solver._workspace import Workspace
from netdmpc.solver.gradient._method import DualGradient
from netdmpc.solver.newton._method import Newton

# Up to so many entries in each shard, a factor in double-double takes less time than a sweep over a network.
SMALL_FACTOR = 40_000


def cover_for(settings: SolverSettings) -> Cover:
    if settings.algorithm == "parallel":
        return "everything"
    return "neighbourhoods" if settings.metric in ("auto", "tree", "overlap") else "single"


@dataclass(frozen=True)
class Outcome:
    status: Status
    iterations: int
    # What the solve takes with a node per block, whatever the real layout.
    exchanges: int
    residual: float


class Solver(Method, Protocol):
    """A method, and what a shard asks of it around the iterations."""

    # Called with each iteration's number, once its y and residual are there.
    observer: Callable[[int], None] | None

    def initialize(self, known: Mapping[str, Any]) -> Rounds[tuple[dict[str, Any], set[str]]]:
        """What a later initialization may keep, by digest, and the blocks whose part was not `known`."""

    @property
    def variant(self) -> Hashable:
        """While this is the same, so are the steps of an iteration."""

    def begin(self) -> Rounds[None]: ...

    def outdated(self) -> bool:
        """Once the state asks for attention: whether the metric needs to `renew` before it can `go_on`."""

    def renew(self) -> Rounds[None]: ...

    def go_on(self) -> None: ...

    def conclude(self) -> None:
        """After a verdict, leave the answer in y and z."""

    def abandon(self) -> None:
        """Without one, leave the best start for the next solve there."""

    def exchanges(self) -> int:
        """What a node per block would have taken so far."""

    def bound_pressure(self) -> Floats:
        """After `infeasible`: each hard bound's part in the proof, positive for an upper bound."""


class Shard:
    """Some blocks of an island. Run `initialize` once, then fill `workspace.terms` and `solve`.

    A solve starts from the multipliers in `z` and the proximal centres in `y`, and leaves its answer there.
    """

    def __init__(
        self, communicator: Communicator, blocks: Mapping[str, Block], settings: SolverSettings
    ) -> None:
        self.communicator, self.blocks, self.settings = communicator, blocks, settings
        # What the next initialization may keep, by the digest of its data, and whose had to be computed.
        self.factors: dict[str, Any] = {}
        self.recomputed: set[str] = set()
        # Set before `initialize`. Called with each iteration's number, once its y and residual are there.
        self.observer: Callable[[int], None] | None = None
        self._may_be_precise = False

    def choose(self) -> Rounds[tuple[Choice, Columns]]:
        """Learn the neighbours' rows, and with them the metric that suits the island."""
        communicator, blocks = self.communicator, self.blocks
        yield from communicator.greet()
        columns = yield from communicator.deliver(
            (name, source, link) for name, block in blocks.items() for source, link in block.links.items()
        )
        self._check(columns)
        return (yield from choose_metric(communicator, blocks, columns, self.settings)), columns

    def initialize(self, known: Mapping[str, Any]) -> Rounds[None]:
        """Set this shard's part of the metric up, keeping what is `known`."""
        communicator, blocks, topology = self.communicator, self.blocks, self.communicator.topology
        self.choice, columns = yield from self.choose()
        settings = self.settings.model_copy(update={"metric": self.choice.metric})
        told = yield from communicator.deliver(
            (name, topology.patches[patch].owner, block.rows)
            for name, block in blocks.items()
            for patch in topology.patches_of[name]
        )
        heights = {name: int(rows) for box in told.values() for name, rows in box.items()}
        heights |= {name: link.shape[1] for box in columns.values() for name, link in box.items()}
        self.workspace = Workspace(communicator, blocks, columns, heights)
        method = Newton if self.choice.metric == "tree" else DualGradient
        self.method: Solver = method(communicator, blocks, columns, self.workspace, settings)
        self.method.observer = self.observer
        self.factors, self.recomputed = yield from self.method.initialize(known)
        if isinstance(self.method, Newton) and communicator.peers:
            small = self.method.metric.entries <= SMALL_FACTOR
            self._may_be_precise = yield from communicator.agree([small], all)
        self._pack = fuse(*self.workspace.exchange_z.pack())
        self.terms_changed()

    def terms_changed(self) -> None:
        """Call after changing soft bounds' penalties."""
        self._schedules: dict[Hashable, list[Round]] = {}
        self._rounds()

    def be_precise(self, precise: bool) -> None:
        """Begin in double-double from now on, if that is cheap. All shards must be told the same.

        A step that holds a defined variable is then exact, and needs no further sweep to refine it.
        """
        if self._may_be_precise:
            assert isinstance(self.method, Newton)
            self.method.set_first_effort(int(precise))

    def solve(self) -> Rounds[Outcome]:
        method, state = self.method, self.workspace.state
        yield from method.begin()
        rounds = self._rounds()
        self._pack()
        attention = state["attention"].data
        while True:
            for outboxes, inboxes, work, needless in rounds:
                if needless is None or not needless[()]:
                    payloads = yield outboxes
                    for peer, inbox in inboxes:
                        inbox[:] = payloads[peer]  # Raises unless the lengths agree.
                if work:
                    work()
            if attention[()]:
                if verdict := int(state["verdict"]):
                    method.conclude()
                    return self._outcome(STATUSES[verdict])
                if method.outdated():
                    yield from method.renew()
                    rounds = self._rounds()
                method.go_on()

    def abandon(self) -> Outcome:
        """For a driver that has given the current solve up."""
        self.method.abandon()
        return self._outcome(Status.DEADLINE)

    def disregard(self) -> None:
        """Do not let the next solve take this one for a missed deadline, and hurry."""
        self.workspace.state["iteration"] = 0

    def _rounds(self) -> list[Round]:
        if (variant := self.method.variant) not in self._schedules:
            self._schedules[variant] = schedule(iteration(self.workspace, self.method))
        return self._schedules[variant]

    def _outcome(self, status: Status) -> Outcome:
        state = self.workspace.state
        return Outcome(status, int(state["judged"]), self.method.exchanges(), float(state["residual"]))

    def _check(self, columns: Columns) -> None:
        """The kernels check no bounds, so whatever came from a peer is checked here."""
        for name, readers in columns.items():
            if list(readers) != self.communicator.topology.readers[name]:
                raise PeerError(f"the neighbours of {name!r} disagree about their links")
            for reader, link in readers.items():
                fits = link.ndim == 3 and len(link) == 2 and link.shape[2] <= len(self.blocks[name].weights)
                if not fits or not np.isfinite(link).all():
                    raise PeerError(f"the link from {name!r} to {reader!r} has shape {link.shape}")
