"""The method for a metric that only bounds the dual Hessian: many cheap iterations, with momentum."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._settings import SolverSettings
from netdmpc.native._program import fuse
from netdmpc.solver._communicator import Communicator, Rounds
from netdmpc.solver._initialization import Rule, distributed_initialization
from netdmpc.solver._iteration import Steps, minimise
from netdmpc.solver._reduction import Reduction
from netdmpc.solver._standard_form import Block, Columns
from netdmpc.solver._state import FIELDS, SOLVED, SUBOPTIMAL, initial_state
from netdmpc.solver._workspace import Workspace
from netdmpc.solver.gradient._optimality import Optimality, Sums
from netdmpc.solver.gradient._stiffness import estimate_stiffness, surroundings
from netdmpc.solver.gradient._termination import decide, proof_distance, remember, screen
from netdmpc.solver.gradient._weights import adapted_rho, least_rho, next_firmness, recentre, resting_rho
from netdmpc.solver.metrics._factors import DiagonalFactor, Factor
from netdmpc.solver.metrics._metric import Metric
from netdmpc.solver.metrics._paper import SdpRule, norm_factors
from netdmpc.solver.metrics._patches import PatchRule
from netdmpc.solver.metrics._refitting import Refitter

# The least iterations between two reweightings, and the most that dear ones are put off for.
LEAST_WAIT, MOST_PATIENCE, MOST_SPACING = 6, 300, 50


class DualGradient:
    def __init__(
        self,
        communicator: Communicator,
        blocks: Mapping[str, Block],
        columns: Columns,
        workspace: Workspace,
        settings: SolverSettings,
    ) -> None:
        self._communicator, self._blocks, self._columns = communicator, blocks, columns
        self._w, self._settings = workspace, settings
        self._patched = settings.algorithm == "parallel" or settings.metric in ("overlap", "block")
        # Whether the weights follow the bounds now, and with which firmness the next solve's will.
        self._following = False
        self._firmness: float | None = None
        self._had_multipliers = False
        self._minimisers = [(name, block.minimise) for name, block in blocks.items() if block.minimise]
        self._proxes = [(name, block.prox) for name, block in blocks.items() if block.prox]
        self._reduction = Reduction(communicator, workspace.exchanges, len(Sums._fields))
        self._optimality = Optimality(workspace, communicator.local, self._reduction.own)
        # The verdict names an iterate that is `delay` iterations old, so those in between are kept.
        iterate = (workspace.primal.y, workspace.dual.z) if self._reduction.delay else ()
        self._recent = [(vector, np.zeros((self._reduction.delay + 1, len(vector)))) for vector in iterate]
        self._recentre = fuse(recentre(workspace.terms, workspace.primal))
        self.observer: Callable[[int], None] | None = None

    def initialize(self, known: Mapping[str, Factor]) -> Rounds[tuple[dict[str, Factor], set[str]]]:
        blocks, topology, primal = self._blocks.values(), self._communicator.topology, self._w.primal
        facts = [
            bool(self._proxes),
            bool(self._minimisers),
            any(map(_overdetermined, blocks)),
            any((block.weights == 0).any() for block in blocks),
            max(block.rows for block in blocks),
            max(proof_distance(name, block) for name, block in self._blocks.items()),
        ]
        agreed = yield from self._communicator.agree(
            [facts], lambda everyone: [max(column) for column in zip(*everyone, strict=True)]
        )
        any_prox, any_minimiser, overdetermined, singular, height, distance = agreed
        self._singular = singular
        self._adaptive = self._patched and not (any_prox or any_minimiser)
        per_iteration = topology.exchanges_per_iteration * bool(topology.depth)
        # Reweighting costs a factorisation, which is worth more iterations the larger the blocks.
        patience = min(max(height**3 // 25, LEAST_WAIT), MOST_PATIENCE)
        self._initial = initial_state(
            self._settings,
            # Decisions wait as long as a node per block would need, so that layouts agree.
            lag=topology.lag(topology.depth),
            delay=self._reduction.delay,
            next_look=self._adaptive * patience,
            patience=patience,
            spacing=min(max(height**2 // 8, LEAST_WAIT), MOST_SPACING),
            certify=not any_prox,
            overdetermined=overdetermined,
            proof_distance=distance,
            per_iteration=per_iteration,
            per_reweight=self._adaptive * per_iteration // 2,
        )

        if singular or self._adaptive:
            self._surroundings = yield from surroundings(self._communicator, self._blocks)
        self._resting_rho = np.zeros(len(primal.y))
        if singular:
            self._resting_rho = resting_rho(primal.weight, self._stiffness[0]) * self._w.free
        self._set_rho(self._resting_rho)
        factors = yield from self._factor(known)
        self.metric = Metric({index: factor for index, (_, factor) in factors.items()}, topology, self._w)
        if self._adaptive:
            self._refitter = Refitter(self._communicator, self._patch_rule, self.metric, self._w)
        anew = {topology.patches[index].owner for index, (key, _) in factors.items() if key not in known}
        return dict(factors.values()), anew

    def argmin(self) -> Steps:
        terms = self._w.terms
        soft = np.flatnonzero((terms.soft_linear > 0) | (terms.soft_quadratic > 0))
        return [
            minimise(terms, self._w.primal, soft, len(soft)),
            *[self._minimise_by_hand] * bool(self._minimisers),
        ]

    def prox(self) -> Steps:
        return [self._subtract_prox] * bool(self._proxes)

    def apply_metric(self) -> Steps:
        """Where patches overlap, residuals go to their owners and corrections come back."""
        there, back = self._w.patch_exchanges[:1], self._w.patch_exchanges[1:]
        return [*there, *self.metric.steps, *back, self._w.add_corrections]

    def terminate(self) -> Steps:
        w = self._w
        return [
            *self._optimality.measure(self._singular or self._following),
            screen(w.state, self._reduction.own),
            self._optimality.check(),
            *self._reduction.steps,
            *[self._observe] * bool(self.observer),
            *(remember(vector, recent, len(vector), w.state) for vector, recent in self._recent),
            decide(w.state, self._reduction.total),
        ]

    @property
    def variant(self) -> tuple[bool, int]:
        return self._following, len(self.metric.steps)

    def begin(self) -> Rounds[None]:
        """Fit the weights to the warm start.

        The rounds are the same whatever a shard remembers, since its peers may have lost their memory.
        """
        if self._following:
            self._following = False
            self._set_rho(self._resting_rho)
        w, firmness, self._firmness = self._w, self._firmness, None
        w.state[...] = self._initial
        w.dual.multiplier[:] = w.dual.last_z[:] = w.dual.z
        cold = self._had_multipliers and not w.dual.z[: w.dual.size].any()
        if firmness is not None and not cold:
            w.state["firmness"] = firmness
            self._follow(adapted_rho(w.terms, w.primal, self._stiffness[0], firmness))
        self._first_firmness = float(w.state["firmness"])
        if self._adaptive:
            yield from self._refitter.refit(self._following)
            w.state["exchanges"] = w.state["per_reweight"]
        self._recentre()

    def outdated(self) -> bool:
        return bool(self._w.state["reweight"])

    def renew(self) -> Rounds[None]:
        w = self._w
        rho = adapted_rho(w.terms, w.primal, self._stiffness[0], float(w.state["firmness"]))
        self._follow(np.maximum(rho, least_rho(w.terms, w.primal)))
        yield from self._refitter.refit(following=True)

    def go_on(self) -> None:
        self._recentre()

    def conclude(self) -> None:
        state = dict(zip(FIELDS, self._w.state.item(), strict=True))
        dual, verdict = self._w.dual, state["verdict"]
        if verdict == SUBOPTIMAL:
            # The last step has been paid for, and the next solve starts from it.
            dual.z[: dual.size] += dual.step[: dual.size]
        else:
            for vector, recent in self._recent:
                vector[:] = recent[(state["judged"] - 1) % len(recent)]
        wanted = self._following or state["reweights"] or state["moves"] > 1
        if self._adaptive and (verdict == SUBOPTIMAL or (verdict == SOLVED and wanted)):
            eased = verdict == SOLVED and state["moves"] > 0 and state["firmness"] <= self._first_firmness
            self._firmness = next_firmness(state["firmness"], eased, bool(state["held"]))
            self._had_multipliers = bool(dual.z[: dual.size].any())

    def abandon(self) -> None:
        """The newest iterate is as good as any."""

    def exchanges(self) -> int:
        return int(self._w.state["exchanges"])

    def bound_pressure(self) -> Floats:
        terms, primal = self._w.terms, self._w.primal
        push = (primal.last_force - primal.force) * np.sqrt(primal.compliance)
        return np.where(primal.y == np.where(push > 0, terms.upper, terms.lower), push, 0.0)

    def _observe(self) -> None:
        assert self.observer is not None
        self.observer(int(self._w.state["iteration"]) + 1)

    def _minimise_by_hand(self) -> None:
        primal, view = self._w.primal, self._w.variables.view
        for name, argmin in self._minimisers:
            view(primal.y, name)[:, 1] = argmin(view(primal.force, name)[:, 1].copy())

    def _subtract_prox(self) -> None:
        """The μ update, by the generalized Moreau identity.

        prox of g* at v + L⁻¹By equals v + L⁻¹(By − s) with s = prox of g at Lv + By, so By − s
        takes the place of the residual.
        """
        for name, prox in self._proxes:
            factor = self.metric.factors[self._communicator.topology.patches_of[name][0]]
            assert isinstance(factor, DiagonalFactor)
            v, residual = (
                self._w.rows.view(vector, name)[:, 1] for vector in (self._w.dual.z, self._w.dual.residual)
            )
            residual -= prox(factor.diagonal[:, 0] * v + residual, factor.diagonal[:, 0])

    @cached_property
    def _stiffness(self) -> Floats:
        """The estimate and its assured part. They cost as much as the metric, so they wait until needed."""
        vectors = np.ones((2, len(self._w.free)))
        for name in self._blocks:
            for vector, part in zip(vectors, estimate_stiffness(name, self._surroundings[name]), strict=True):
                self._w.variables.view(vector, name)[:, 1:] = part
        return vectors

    def _follow(self, rho: Floats) -> None:
        self._following = True
        self._set_rho(rho * self._w.free)

    def _set_rho(self, rho: Floats) -> None:
        primal = self._w.primal
        # Pages that are never written take no memory.
        if primal.rho.any() or rho.any():
            primal.rho[:], primal.pull[:] = rho, 0.0
        np.divide(1.0, primal.weight + rho, out=primal.compliance, where=self._w.free)
        primal.gauge[:] = primal.weight + self._resting_rho
        if self._singular or self._following:
            stiffness, assured = self._stiffness
            np.maximum(primal.gauge, primal.watched * assured, out=primal.gauge)
            primal.pull_gauge[:] = 1 / np.where(primal.watched > 0, assured, stiffness)

    def _factor(self, known: Mapping[str, Factor]) -> Rounds[dict[int, tuple[str, Factor]]]:
        communicator, blocks, metric = self._communicator, self._blocks, self._settings.metric
        compliance = {
            name: self._w.variables.view(self._w.primal.compliance, name)[:, 1:].copy() for name in blocks
        }
        if not self._patched and metric in ("norm2", "norm1"):
            return (yield from norm_factors(communicator, blocks, compliance, metric))
        data = communicator, blocks, self._columns, compliance
        self._patch_rule = PatchRule(*data)
        rule: Rule[Factor] = self._patch_rule if self._patched else SdpRule(*data, self._settings)
        return (yield from distributed_initialization(communicator, rule, known))


def _overdetermined(block: Block) -> bool:
    """Whether its rows outnumber the variables that are there to absorb them, which inputs are not."""
    return block.rows > int(np.isfinite(block.weights[block.watched :]).any(axis=1).sum())
