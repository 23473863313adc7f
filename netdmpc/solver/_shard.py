"""One shard of one island: setting the iteration up, and running it to a verdict."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._settings import SolverSettings
from netdmpc._status import Status
from netdmpc.native._program import fuse
from netdmpc.solver._communicator import Communicator, PeerError, Rounds
from netdmpc.solver._dual_gradient import DualGradient
from netdmpc.solver._exchange import schedule
from netdmpc.solver._iteration import iteration
from netdmpc.solver._standard_form import Block, Columns
from netdmpc.solver._state import FIELDS, STATUSES
from netdmpc.solver._topology import Cover
from netdmpc.solver._workspace import Workspace
from netdmpc.solver.metrics._factors import Factor


def cover_for(settings: SolverSettings) -> Cover:
    if settings.algorithm == "parallel":
        return "everything"
    return "neighbourhoods" if settings.metric == "overlap" else "single"


@dataclass(frozen=True)
class Outcome:
    status: Status
    iterations: int
    # What the solve takes with a node per block, whatever the real layout.
    exchanges: int
    residual: float


class Shard:
    """Some blocks of an island. Run `initialize` once, then fill `workspace.terms` and `solve`.

    A solve starts from the multipliers in `z` and the proximal centres in `y`, and leaves its answer there.
    """

    def __init__(
        self, communicator: Communicator, blocks: Mapping[str, Block], settings: SolverSettings
    ) -> None:
        self.communicator, self.blocks, self.settings = communicator, blocks, settings
        # The resting factors by the digest of their data, and whose had to be computed.
        self.factors: dict[str, Factor] = {}
        self.recomputed: set[str] = set()
        # Set before `initialize`. Called with each iteration's number, once its y and residual are there.
        self.observer: Callable[[int], None] | None = None

    def initialize(self, known: Mapping[str, Factor]) -> Rounds[None]:
        """Learn the neighbours' rows, and factor this shard's part of the metric."""
        communicator, blocks, topology = self.communicator, self.blocks, self.communicator.topology
        columns = yield from communicator.deliver(
            (name, source, link) for name, block in blocks.items() for source, link in block.links.items()
        )
        self._check(columns)
        told = yield from communicator.deliver(
            (name, topology.patches[patch].owner, block.rows)
            for name, block in blocks.items()
            for patch in topology.patches_of[name]
        )
        heights = {name: int(rows) for box in told.values() for name, rows in box.items()}
        heights |= {name: link.shape[1] for box in columns.values() for name, link in box.items()}
        self.workspace = Workspace(communicator, blocks, columns, heights)
        self.method = DualGradient(communicator, blocks, columns, self.workspace, self.settings)
        self.method.observer = self.observer
        factors = yield from self.method.initialize(known)
        self.factors = dict(factors.values())
        self.recomputed = {topology.patches[p].owner for p, (key, _) in factors.items() if key not in known}
        self._pack = fuse(*self.workspace.exchange_z.pack())
        self.terms_changed()

    def terms_changed(self) -> None:
        """Call after changing soft bounds' penalties."""
        self.method.rest()
        self._rounds = schedule(iteration(self.workspace, self.method))

    def solve(self) -> Rounds[Outcome]:
        method, state, rounds = self.method, self.workspace.state, self._rounds
        if (yield from method.begin()):
            rounds = schedule(iteration(self.workspace, method))
        self._pack()
        attention = state["attention"].data
        while True:
            for outboxes, inboxes, work in rounds:
                payloads = yield outboxes
                for peer, inbox in inboxes:
                    inbox[:] = payloads[peer]  # Raises unless the lengths agree.
                work()
            if attention[()]:
                if state["verdict"]:
                    return self._conclude()
                if state["reweight"]:
                    del rounds, work  # They hold the old factors, whose memory the new ones need.
                    yield from method.reweight()
                    rounds = schedule(iteration(self.workspace, method))
                method.recentre()

    def progress(self) -> Outcome:
        """How far the current solve has come, for a driver that has to abandon it."""
        state, topology = self.workspace.state, self.communicator.topology
        exchanges = int(state["judged"]) * topology.exchanges_per_iteration * bool(topology.depth)
        return Outcome(Status.DEADLINE, int(state["judged"]), exchanges, float(state["residual"]))

    def bound_pressure(self) -> Floats:
        """After `infeasible`: each hard bound's part in the proof, positive for an upper bound."""
        terms, primal = self.workspace.terms, self.workspace.primal
        push = (primal.last_force - primal.force) * np.sqrt(primal.compliance)
        return np.where(primal.y == np.where(push > 0, terms.upper, terms.lower), push, 0.0)

    def _conclude(self) -> Outcome:
        state = dict(zip(FIELDS, self.workspace.state.item(), strict=True))
        exchanges = self.method.conclude(state) * bool(self.communicator.topology.depth)
        return Outcome(STATUSES[state["verdict"]], state["judged"], exchanges, state["residual"])

    def _check(self, columns: Columns) -> None:
        """The kernels check no bounds, so whatever came from a peer is checked here."""
        for name, readers in columns.items():
            if list(readers) != self.communicator.topology.readers[name]:
                raise PeerError(f"the neighbours of {name!r} disagree about their links")
            for reader, link in readers.items():
                fits = link.ndim == 3 and len(link) == 2 and link.shape[2] <= len(self.blocks[name].weights)
                if not fits or not np.isfinite(link).all():
                    raise PeerError(f"the link from {name!r} to {reader!r} has shape {link.shape}")
