"""The generalized fast dual gradient method (Algorithm 3), for one shard of one island."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import chain

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._settings import SolverSettings
from netdmpc._status import Status
from netdmpc.solver._block import Block
from netdmpc.solver._factors import DiagonalFactor, Factor
from netdmpc.solver._layout import Layout
from netdmpc.solver._ledger import FIELDS, LEDGER, STATUSES, opening
from netdmpc.solver._metric import Metric
from netdmpc.solver._native import Step, bind, fuse
from netdmpc.solver._paper_metrics import paper_factors
from netdmpc.solver._patch_metric import patch_factors
from netdmpc.solver._planes import (
    COMPLIANCE,
    FORCE,
    GAUGE,
    LAST_FORCE,
    LAST_Z,
    LOWER,
    MOVE_GAUGE,
    MULTIPLIER,
    RESIDUAL,
    RHO,
    SOFT_LINEAR,
    SOFT_QUADRATIC,
    UPPER,
    WATCHED,
    WEIGHT,
    Y,
    Z,
)
from netdmpc.solver._proximal import adapted_rho, resting_rho
from netdmpc.solver._rounds import PeerError, Post, Rounds
from netdmpc.solver._stiffness import estimate_stiffness
from netdmpc.solver._topology import Cover
from netdmpc.solver._trade import Tally, Trade

STIFFNESS_EXCHANGES, FACTOR_EXCHANGES = 2, 4
Leg = tuple[dict[str, bytearray], list[tuple[str, memoryview]], Step]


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
    """Some blocks of an island. Run `initialize` once, then fill `layout.terms` and `solve`.

    A solve starts from the multipliers in plane Z and the proximal centres in plane Y, and leaves
    its answer in the same two planes.
    """

    def __init__(self, post: Post, blocks: Mapping[str, Block], settings: SolverSettings) -> None:
        self.post, self.blocks, self.settings = post, blocks, settings
        self._adaptive = settings.algorithm == "parallel" or settings.metric in ("overlap", "block")
        self._stiffness: Floats | None = None
        # The resting factors by the digest of their data, and whose had to be computed.
        self.factors: dict[str, Factor] = {}
        self.recomputed: set[str] = set()
        # Set before `initialize`. Called with each iteration's number, once its y and residual are there.
        self.observer: Callable[[int], None] | None = None

    def initialize(self, known: Mapping[str, Factor]) -> Rounds[None]:
        """Algorithm 5: learn the neighbours' rows, and factor this shard's part of the metric."""
        post, blocks, topology = self.post, self.blocks, self.post.topology
        self._columns = yield from post.deliver(
            (name, source, link) for name in post.local for source, link in blocks[name].links.items()
        )
        self._check_columns()
        told = yield from post.deliver(
            (name, topology.patches[patch].owner, blocks[name].rows)
            for name in post.local
            for patch in topology.patches_of[name]
        )
        heights = {name: int(rows) for box in told.values() for name, rows in box.items()}
        heights |= {name: link.shape[1] for box in self._columns.values() for name, link in box.items()}
        self.layout = layout = Layout(post, blocks, self._columns, heights)

        self._primal = layout.primal, layout.primal.shape[1], layout.own_variables
        self._dual = layout.dual, layout.dual.shape[1], layout.own_rows
        # A shard with no peers pauses once an iteration, so that its driver can look at the clock.
        flows = layout.flows if post.peers else layout.flows[:1]
        self._tally, self.ledger = Tally(post, flows), np.zeros((), LEDGER)
        self._trades = [Trade(flow) for flow in flows]
        # The verdict names an iterate that is `delay` iterations old, so those in between are kept.
        iterate = (layout.primal[Y], layout.dual[Z]) if self._tally.delay else ()
        self._recent = [(plane, np.zeros((self._tally.delay + 1, len(plane)))) for plane in iterate]
        self._recentre = fuse(bind("recentre", layout.terms, *self._primal))
        self._pack = fuse(*self._trades[0].pack)

        self._free = layout.variables.planes(1)[0] > 0
        for name, block in blocks.items():
            free = np.isfinite(block.weights)
            layout.variables.view(self._free, name)[:, 1:] = free
            planes = layout.variables.view(layout.primal, name)[:, :, 1:]
            planes[WEIGHT] = np.where(free, block.weights, 0.0)
            planes[WATCHED, : block.watched] = free[: block.watched]
        self._minimisers = [(name, block.minimise) for name, block in blocks.items() if block.minimise]
        self._proxes = [(name, block.prox) for name, block in blocks.items() if block.prox]

        facts = [
            any((block.weights == 0).any() for block in blocks.values()),
            bool(self._proxes),
            bool(self._minimisers),
            max(block.rows for block in blocks.values()),
        ]
        self._singular, any_prox, any_minimiser, height = yield from post.agree(
            [facts], lambda everyone: [max(column) for column in zip(*everyone, strict=True)]
        )
        self._adaptive &= not (any_prox or any_minimiser)
        # Reweighting costs a factorisation, which is worth more iterations the larger the blocks.
        patience = max(40, 15 * height) if self._adaptive else 0
        # Decisions wait as long as a node per block would need, so that layouts agree.
        lag = topology.lag(topology.depth)
        self._opening = opening(self.settings, lag, self._tally.delay, self._singular, patience, not any_prox)

        self._resting_rho = np.zeros(len(self._free))
        if self._singular:
            stiffness = yield from self._stiffness_plane()
            self._resting_rho = resting_rho(layout.primal[WEIGHT], stiffness) * self._free
        self._set_rho(self._resting_rho)
        layout.primal[GAUGE] = layout.primal[WEIGHT] + self._resting_rho
        factors = yield from self._factor(known)
        self.factors = dict(factors.values())
        self.recomputed = {topology.patches[p].owner for p, (key, _) in factors.items() if key not in known}
        self.metric = self._resting = self._pooled(factors)
        self.terms_changed()

    def terms_changed(self) -> None:
        """Call after changing soft bounds' penalties."""
        terms = self.layout.terms
        soft = np.flatnonzero((terms[SOFT_LINEAR] > 0) | (terms[SOFT_QUADRATIC] > 0))
        self._minimise = bind("minimise", terms, *self._primal, soft, len(soft))
        self._resting_legs = self._legs(self._resting, self._singular)

    def solve(self) -> Rounds[Outcome]:
        dual, ledger, legs = self.layout.dual, self.ledger, self._resting_legs
        if self.metric is not self._resting:
            self.metric = self._resting
            self._set_rho(self._resting_rho)
        ledger[...] = self._opening
        dual[MULTIPLIER] = dual[LAST_Z] = dual[Z]
        self._recentre()
        self._pack()
        attention = ledger["attention"].data
        while True:
            for outboxes, inboxes, work in legs:
                payloads = yield outboxes
                for peer, inbox in inboxes:
                    inbox[:] = payloads[peer]  # Raises unless the lengths agree.
                work()
            if attention[()]:
                if ledger["verdict"]:
                    return self._conclude()
                if ledger["reweight"]:
                    del legs, work  # They hold the old factors, whose memory the new ones need.
                    yield from self._reweight(float(ledger["firmness"]))
                    legs = self._legs(self.metric, proximal=True)
                self._recentre()

    def progress(self) -> Outcome:
        """How far the current solve has come, for a driver that has to abandon it."""
        done, topology = int(self.ledger["judged"]), self.post.topology
        exchanges = done * topology.exchanges_per_iteration * bool(topology.depth)
        return Outcome(Status.DEADLINE, done, exchanges, float(self.ledger["residual"]))

    def bound_pressure(self) -> Floats:
        """After `infeasible`: each hard bound's part in the proof, positive for an upper bound."""
        terms, primal = self.layout.terms, self.layout.primal
        push = (primal[LAST_FORCE] - primal[FORCE]) * np.sqrt(primal[COMPLIANCE])
        return np.where(primal[Y] == np.where(push > 0, terms[UPPER], terms[LOWER]), push, 0.0)

    def _conclude(self) -> Outcome:
        ledger, topology = dict(zip(FIELDS, self.ledger.item(), strict=True)), self.post.topology
        for plane, recent in self._recent:
            plane[:] = recent[(ledger["judged"] - 1) % len(recent)]
        exchanges = topology.exchanges_per_iteration * (ledger["judged"] + ledger["lag"])
        exchanges += ledger["reweights"] * (FACTOR_EXCHANGES + STIFFNESS_EXCHANGES * (not self._singular))
        return Outcome(
            STATUSES[ledger["verdict"]],
            ledger["judged"],
            exchanges * bool(topology.depth),
            ledger["residual"],
        )

    def _legs(self, metric: Metric, proximal: bool) -> list[Leg]:
        """One iteration: each exchange, and the work that follows it."""
        layout, trades, tally = self.layout, self._trades, self._tally
        # After the exchange of the multipliers, the variables, the residuals and the corrections.
        work = [
            [layout.backward, self._minimise, *[self._minimise_by_hand] * bool(self._minimisers)],
            [layout.forward, bind("subtract_rhs", *self._dual), *[self._subtract_prox] * bool(self._proxes)],
            metric.steps,
            [layout.combine, bind("measure", layout.terms, *self._primal, *self._dual, tally.own, proximal)],
        ]
        work[len(trades) - 1 :] = [list(chain(*work[len(trades) - 1 :]))]
        ending = [
            *[self._observe] * bool(self.observer),
            *(bind("remember", plane, recent, len(plane), self.ledger) for plane, recent in self._recent),
            bind("referee", self.ledger, tally.total),
            bind("ascend", *self._primal, *self._dual, self.ledger),
        ]
        packs = [*(trade.pack for trade in trades[1:]), ending + trades[0].pack]
        return [
            (trade.outboxes, trade.inboxes, fuse(*trade.unpack, *steps, *sums, *pack))
            for trade, steps, sums, pack in zip(trades, work, tally.steps, packs, strict=True)
        ]

    def _check_columns(self) -> None:
        """The kernels check no bounds, so whatever came from a peer is checked here."""
        for name, readers in self._columns.items():
            if list(readers) != self.post.topology.readers[name]:
                raise PeerError(f"the neighbours of {name!r} disagree about their links")
            for reader, link in readers.items():
                fits = link.ndim == 3 and len(link) == 2 and link.shape[2] <= len(self.blocks[name].weights)
                if not fits or not np.isfinite(link).all():
                    raise PeerError(f"the link from {name!r} to {reader!r} has shape {link.shape}")

    def _observe(self) -> None:
        assert self.observer is not None
        self.observer(int(self.ledger["iteration"]) + 1)

    def _minimise_by_hand(self) -> None:
        for name, minimise in self._minimisers:
            planes = self.layout.variables.view(self.layout.primal, name)
            planes[Y, :, 1] = minimise(planes[FORCE, :, 1].copy())

    def _subtract_prox(self) -> None:
        """The μ update, by the generalized Moreau identity.

        prox of g* at v + L⁻¹By equals v + L⁻¹(By − s) with s = prox of g at Lv + By, so By − s
        takes the place of the residual.
        """
        for name, prox in self._proxes:
            factor = self.metric.factors[self.post.topology.patches_of[name][0]]
            assert isinstance(factor, DiagonalFactor)
            planes, diagonal = self.layout.rows.view(self.layout.dual, name), factor.diagonal[:, 0]
            planes[RESIDUAL, :, 1] -= prox(diagonal * planes[Z, :, 1] + planes[RESIDUAL, :, 1], diagonal)

    def _stiffness_plane(self) -> Rounds[Floats]:
        # Every shard takes part each time or never, also after a solve that one of them abandoned.
        if self._stiffness is None or not self._singular:
            estimates = yield from estimate_stiffness(self.post, self.blocks, self._stiffness is None)
            if self._stiffness is None:
                self._stiffness = np.ones(len(self._free))
                for name, estimate in estimates.items():
                    self.layout.variables.view(self._stiffness, name)[:, 1:] = estimate
        return self._stiffness

    def _set_rho(self, rho: Floats) -> None:
        primal = self.layout.primal
        primal[RHO] = rho
        np.divide(1.0, primal[WEIGHT] + rho, out=primal[COMPLIANCE], where=self._free)
        if self._stiffness is not None:
            primal[MOVE_GAUGE] = rho**2 / self._stiffness

    def _reweight(self, firmness: float) -> Rounds[None]:
        stiffness = yield from self._stiffness_plane()
        # Marks the metric as not resting, in case the solve is abandoned in the rounds below.
        self.metric = self._pooled({})
        self._set_rho(adapted_rho(self.layout.terms, self.layout.primal, stiffness, firmness) * self._free)
        self.metric = self._pooled((yield from self._factor({})))

    def _factor(self, known: Mapping[str, Factor]) -> Rounds[dict[int, tuple[str, Factor]]]:
        plane = self.layout.primal[COMPLIANCE]
        compliance = {name: self.layout.variables.view(plane, name)[:, 1:].copy() for name in self.blocks}
        if cover_for(self.settings) != "single" or self.settings.metric == "block":
            return (yield from patch_factors(self.post, self.blocks, self._columns, compliance, known))
        return (
            yield from paper_factors(self.post, self.blocks, self._columns, compliance, known, self.settings)
        )

    def _pooled(self, factors: Mapping[int, tuple[str, Factor]]) -> Metric:
        plain = {index: factor for index, (_, factor) in factors.items()}
        return Metric(plain, self.post.topology, self.layout)
