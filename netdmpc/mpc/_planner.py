"""All the MPC of one process: a single subsystem in a node, or every one in a `Controller`."""

from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._graph import islands
from netdmpc.model._scenario import Scenario
from netdmpc.mpc._island import Island, WarmStart
from netdmpc.mpc._memory import Memory
from netdmpc.mpc._wiring import Wiring
from netdmpc.solver._communicator import Communicator, Rounds
from netdmpc.solver._shard import cover_for
from netdmpc.solver._topology import Topology


class Planner:
    def __init__(self, scenario: Scenario, process: str) -> None:
        self.scenario, self._process = scenario, process
        self.islands: list[Island] = []
        self.memory: Memory | None = None
        self._step: int | None = None
        self._sent: Floats | None = None
        self._factors: dict[str, Any] = {}
        self._warm: dict[str, tuple[int, WarmStart]] = {}

    def rewire(self, wiring: Wiring) -> list[Rounds[None]]:
        """Start over for a new wiring, keeping what still fits. Returns each island's initialization."""
        project, old = self.scenario.project, self.memory
        if all(island.ready for island in self.islands):
            self._factors, self._warm = {}, {}
        for island in self.islands:
            self._factors |= island.shard.factors
            self._warm |= island.warm_starts()
        own = [name for name, process in wiring.host.items() if process == self._process]
        self.islands, self.memory = [], Memory(project, own) if own else None
        if self.memory is None:
            return []
        if old is not None:
            self.memory.adopt(old)
        for names in islands(wiring.sources):
            if any(wiring.host[name] == self._process for name in names):
                sources = {name: wiring.sources[name] for name in names}
                topology = Topology(sources, cover_for(project.solver), shortcuts=wiring.shortcuts_in(names))
                communicator = Communicator(topology, wiring.host, self._process)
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

    def begin(self, x: Floats, u_prev: Floats) -> list[str]:
        """Take the scenario's current step. Returns the subsystems with a missing measurement."""
        memory, step = self.memory, self.scenario.step
        assert memory is not None
        if self._step is not None:
            memory.age(step - self._step)
        self._step, memory.u_prev = step, u_prev
        project = self.scenario.project
        if project.control.offset_free and self._sent is not None and self._sent.shape == u_prev.shape:
            # A prediction made for another input says nothing about the disturbance.
            for name in memory.names:
                if not np.allclose(self._sent[memory.u_span[name]], u_prev[memory.u_span[name]], rtol=1e-6):
                    memory.predicted[memory.x_span[name]] = False
        missing = memory.measure(x)
        if not len(missing):
            return []
        gone = set(missing.tolist())
        return [
            name for name, span in memory.x_span.items() if gone.intersection(range(span.start, span.stop))
        ]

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
