"""The method for a metric that only bounds the dual Hessian: many cheap iterations, with momentum."""

from collections.abc import Callable, Mapping

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._settings import SolverSettings
from netdmpc.native._program import fuse
from netdmpc.solver._communicator import Communicator, Rounds
from netdmpc.solver._initialization import Rule, distributed_initialization
from netdmpc.solver._iteration import Steps, minimise
from netdmpc.solver._reduction import Reduction
from netdmpc.solver._standard_form import Block, Columns
from netdmpc.solver._state import initial_state
from netdmpc.solver._stiffness import estimate_stiffness
from netdmpc.solver._termination import Sums, decide, measure, remember
from netdmpc.solver._weights import adapted_rho, recentre, resting_rho
from netdmpc.solver._workspace import Workspace
from netdmpc.solver.metrics._factors import DiagonalFactor, Factor
from netdmpc.solver.metrics._metric import Metric
from netdmpc.solver.metrics._paper import SdpRule, norm_factors
from netdmpc.solver.metrics._patches import PatchRule

STIFFNESS_EXCHANGES, FACTOR_EXCHANGES = 2, 4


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
        self._stiffness: Floats | None = None
        self._minimisers = [(name, block.minimise) for name, block in blocks.items() if block.minimise]
        self._proxes = [(name, block.prox) for name, block in blocks.items() if block.prox]
        self._reduction = Reduction(communicator, workspace.exchanges, len(Sums._fields))
        # The verdict names an iterate that is `delay` iterations old, so those in between are kept.
        iterate = (workspace.primal.y, workspace.dual.z) if self._reduction.delay else ()
        self._recent = [(vector, np.zeros((self._reduction.delay + 1, len(vector)))) for vector in iterate]
        self.go_on = fuse(recentre(workspace.terms, workspace.primal))
        # Called with each iteration's number, once its y and residual are there.
        self.observer: Callable[[int], None] | None = None

    def initialize(self, known: Mapping[str, Factor]) -> Rounds[tuple[dict[str, Factor], set[str]]]:
        """Returns the factors of the metric that every solve starts with."""
        blocks, topology, primal = self._blocks.values(), self._communicator.topology, self._w.primal
        facts = [
            any((block.weights == 0).any() for block in blocks),
            bool(self._proxes),
            bool(self._minimisers),
            max(block.rows for block in blocks),
        ]
        self._singular, any_prox, any_minimiser, height = yield from self._communicator.agree(
            [facts], lambda everyone: [max(column) for column in zip(*everyone, strict=True)]
        )
        # Reweighting costs a factorisation, which is worth more iterations the larger the blocks.
        patience = max(40, 15 * height) if self._patched and not (any_prox or any_minimiser) else 0
        # Decisions wait as long as a node per block would need, so that layouts agree.
        lag, delay = topology.lag(topology.depth), self._reduction.delay
        self._initial = initial_state(self._settings, lag, delay, self._singular, patience, not any_prox)

        self._resting_rho = np.zeros(len(primal.y))
        if self._singular:
            stiffness = yield from self._estimate_stiffness()
            self._resting_rho = resting_rho(primal.weight, stiffness) * self._w.free
        self._set_rho(self._resting_rho)
        primal.gauge[:] = primal.weight + self._resting_rho
        factors = yield from self._factor(known)
        self.metric = self._resting = self._pooled(factors)
        return dict(factors.values()), {
            topology.patches[p].owner for p, (key, _) in factors.items() if key not in known
        }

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
        w, proximal = self._w, self._singular or self.metric is not self._resting
        return [
            measure(w.terms, w.primal, w.dual, self._reduction.own, proximal),
            *self._reduction.steps,
            *[self._observe] * bool(self.observer),
            *(remember(vector, recent, len(vector), w.state) for vector, recent in self._recent),
            decide(w.state, self._reduction.total),
        ]

    def rest(self) -> None:
        """Go back to the weights and the metric that know no bounds."""
        if self.metric is not self._resting:
            self.metric = self._resting
            self._set_rho(self._resting_rho)

    def begin(self) -> Rounds[bool]:
        self.rest()
        dual = self._w.dual
        self._w.state[...] = self._initial
        dual.multiplier[:] = dual.last_z[:] = dual.z
        self.go_on()
        yield from ()
        return False

    def abandon(self) -> None:
        """The newest iterate is as good as any."""

    def outdated(self) -> bool:
        return bool(self._w.state["reweight"])

    def renew(self) -> Rounds[None]:
        w, stiffness = self._w, (yield from self._estimate_stiffness())
        # Marks the metric as not resting, in case the solve is abandoned in the rounds below.
        self.metric = self._pooled({})
        self._set_rho(adapted_rho(w.terms, w.primal, stiffness, float(w.state["firmness"])) * w.free)
        self.metric = self._pooled((yield from self._factor({})))

    def conclude(self) -> None:
        """Return to the iterate that was judged. Gives the exchanges that a node per block takes."""
        state = self._w.state
        for vector, recent in self._recent:
            vector[:] = recent[(state["judged"] - 1) % len(recent)]

    def bound_pressure(self) -> Floats:
        terms, primal = self._w.terms, self._w.primal
        push = (primal.last_force - primal.force) * np.sqrt(primal.compliance)
        return np.where(primal.y == np.where(push > 0, terms.upper, terms.lower), push, 0.0)

    def exchanges(self) -> int:
        state = {key: int(self._w.state[key]) for key in ("judged", "lag", "reweights")}
        if not self._communicator.topology.depth:
            return 0
        exchanges = self._communicator.topology.exchanges_per_iteration * (state["judged"] + state["lag"])
        return exchanges + state["reweights"] * (
            FACTOR_EXCHANGES + STIFFNESS_EXCHANGES * (not self._singular)
        )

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

    def _estimate_stiffness(self) -> Rounds[Floats]:
        # Every shard takes part each time or never, also after a solve that one of them abandoned.
        if self._stiffness is None or not self._singular:
            estimates = yield from estimate_stiffness(
                self._communicator, self._blocks, self._stiffness is None
            )
            if self._stiffness is None:
                self._stiffness = np.ones(len(self._w.free))
                for name, estimate in estimates.items():
                    self._w.variables.view(self._stiffness, name)[:, 1:] = estimate
        return self._stiffness

    def _set_rho(self, rho: Floats) -> None:
        primal = self._w.primal
        primal.rho[:] = rho
        np.divide(1.0, primal.weight + rho, out=primal.compliance, where=self._w.free)
        if self._stiffness is not None:
            primal.move_gauge[:] = rho**2 / self._stiffness

    def _factor(self, known: Mapping[str, Factor]) -> Rounds[dict[int, tuple[str, Factor]]]:
        w, communicator, blocks, metric = self._w, self._communicator, self._blocks, self._settings.metric
        compliance = {name: w.variables.view(w.primal.compliance, name)[:, 1:].copy() for name in blocks}
        if not self._patched and metric in ("norm2", "norm1"):
            return (yield from norm_factors(communicator, blocks, compliance, metric))
        data = communicator, blocks, self._columns, compliance
        rule: Rule[Factor] = PatchRule(*data) if self._patched else SdpRule(*data, self._settings)
        return (yield from distributed_initialization(communicator, rule, known))

    def _pooled(self, factors: Mapping[int, tuple[str, Factor]]) -> Metric:
        plain = {index: factor for index, (_, factor) in factors.items()}
        return Metric(plain, self._communicator.topology, self._w)
