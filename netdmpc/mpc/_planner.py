"""All the MPC of one process: a single subsystem in a node, or every one in a `Controller`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.estimation._estimator import Estimate
from netdmpc.model._scenario import Scenario
from netdmpc.mpc._island import Island, Iterate
from netdmpc.mpc._memory import Memory
from netdmpc.mpc._wiring import Wiring
from netdmpc.solver._communicator import Rounds
from netdmpc.solver._shard import cover_for


class Planner:
    def __init__(self, scenario: Scenario, process: str) -> None:
        self.scenario, self._process = scenario, process
        self.islands: list[Island] = []
        self.memory: Memory | None = None
        self._step: int | None = None
        self._sent: Floats | None = None
        self._factors: dict[str, Any] = {}
        self._warm: dict[str, tuple[int, Iterate]] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Islands hold native code and addresses, so the copy must `rewire`. It keeps their warm starts."""
        warm = self._warm | {
            name: start for island in self.islands for name, start in island.warm_starts().items()
        }
        return vars(self) | {"islands": [], "_factors": {}, "_warm": warm}

    def rewire(self, wiring: Wiring) -> list[Rounds[None]]:
        """Start over for a new wiring, keeping what still fits. Returns each island's initialization."""
        project, old = self.scenario.project, self.memory
        for island in self.islands:
            self._factors |= island.shard.factors
            self._warm |= island.warm_starts()
        own = [name for name, process in wiring.host.items() if process == self._process]
        self.islands, self.memory = [], Memory(project, own) if own else None
        if self.memory is None:
            self._factors, self._warm = {}, {}
            return []
        if old is not None:
            self.memory.adopt(old)
        for communicator in wiring.communicators(self._process, cover_for(project.solver)):
            self.islands.append(Island(self.scenario, wiring, communicator, self.memory))
        return [self._initialize(island) for island in self.islands]

    def _initialize(self, island: Island) -> Rounds[None]:
        yield from island.initialize(self._factors, self._warm)
        if all(island.ready for island in self.islands):
            self._factors, self._warm = {}, {}

    @property
    def recomputed(self) -> list[str]:
        """The subsystems that had to factor a patch anew at the last rewiring."""
        return sorted(name for island in self.islands for name in island.shard.recomputed)

    def begin(
        self,
        measured: Floats,
        u_prev: Floats,
        last: Mapping[str, Estimate] | None = None,
        past: Mapping[str, Floats] | None = None,
        held: Mapping[str, Floats] | None = None,
    ) -> list[str]:
        """Take the scenario's current step. Returns the subsystems with a missing measurement."""
        memory, step = self.memory, self.scenario.step
        assert memory is not None
        memory.last, memory.past, memory.held = last or {}, past or {}, held or {}
        if self._step is not None:
            memory.age(step - self._step)
        if last and self._step not in (step, step - 1):
            # This process is new, or has missed steps.
            for name in last.keys() & memory.x_span.keys():
                memory.offset[memory.x_span[name]], memory.u_shift[memory.u_span[name]] = last[name][2:]
        self._step, memory.u_prev = step, u_prev
        project = self.scenario.project
        if project.control.offset_free and self._sent is not None and self._sent.shape == u_prev.shape:
            # A prediction made for another input says nothing about the disturbance.
            for name in memory.names:
                if not np.allclose(self._sent[memory.u_span[name]], u_prev[memory.u_span[name]], rtol=1e-6):
                    memory.predicted[memory.x_span[name]] = False
        missing = memory.measure(measured)
        if not len(missing):
            return []
        gone = set(missing.tolist())
        return [
            name for name, own in memory.sensor_span.items() if gone.intersection(range(own.start, own.stop))
        ]

    def estimates(self) -> dict[str, Estimate]:
        """Of this step, for the islands that got as far as that."""
        memory, step = self.memory, self.scenario.step
        done = [name for island in self.islands if island.estimated_at == step for name in island.names]
        return {name: memory.estimate(name) for name in done} if memory else {}

    def plan(self) -> tuple[Floats, Floats]:
        """Copies of the planned inputs and states, a row per step from the input to send."""
        assert self.memory is not None
        first = int(self.scenario.project.control.delay_compensation)
        inputs, states = self.memory.inputs[:, first:].T.copy(), self.memory.states[:, first:].T.copy()
        self._sent = inputs[0].copy()
        return inputs, states

    def cool(self) -> None:
        for island in self.islands:
            island.cool()
