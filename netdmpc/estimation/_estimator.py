"""The filter of one island, as rounds between neighbours.

Each subsystem predicts its own state, and corrects it with the innovations of its neighbourhood. The
filter keeps nothing from step to step but its gains, so a step can be repeated, or done by another process.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._graph import undirected, within
from netdmpc.estimation._neighbourhood import Facts, Neighbourhood, facts_of
from netdmpc.model._discretise import Discrete, inner_count
from netdmpc.model._history import earlier
from netdmpc.model._project import Project
from netdmpc.model._readout import sensors_of
from netdmpc.solver._communicator import Communicator, Rounds

# A neighbourhood grows until a further ring changes the corrections by less than this share of the
# error's variance, or it has too many states. It may have more while one of its own cannot be detected.
SMALL_GAIN = 0.03
MOST_STATES, MOST_STATES_TO_DETECT, MOST_RADIUS = 160, 600, 12
# Couplings so stiff that they need collocation cross many links within a step. A ring that changes little
# then says nothing of the next, so the neighbourhood is as large as this allows.
MOST_STIFF_STATES = 300


class Estimate(NamedTuple):
    """What a subsystem's controller carries from one step to the next."""

    x: Floats
    # The states at the Gauss points of the step that follows.
    inner: Floats
    # Offset-free tracking: the disturbance per step, and the drift of the input target.
    offset: Floats
    u_shift: Floats

    @classmethod
    def at(cls, project: Project, name: str, x: Floats) -> "Estimate":
        """From a state alone."""
        part = project.subsystems[name]
        inner = np.resize(x, inner_count(part, project.scheme))
        return cls(x, inner, np.zeros(len(x)), np.zeros(len(part.inputs)))

    def fits(self, project: Project, name: str) -> bool:
        sample = Estimate.at(project, name, project.subsystems[name].x0)
        return all(a.shape == b.shape and np.isfinite(a).all() for a, b in zip(self, sample, strict=True))


class Estimator:
    """`models` are those of the communicator's own subsystems."""

    def __init__(self, project: Project, communicator: Communicator, models: Mapping[str, Discrete]) -> None:
        self._project, self._communicator, self._models = project, communicator, models
        parts, sources = project.subsystems, communicator.topology.sources
        self._graph = undirected({name: parts[name].links.keys() & sources[name] for name in sources})
        self._offsets = {name: model.offset(parts, name) for name, model in models.items()}
        self._sensors = {name: sensors_of(parts, name, model.A) for name, model in models.items()}
        self.neighbourhoods: dict[str, Neighbourhood] = {}
        # What a step takes with a node per subsystem.
        self.exchanges = self._radius = 0
        self._linked_sensors = False

    def initialize(self) -> Rounds[None]:
        project, communicator = self._project, self._communicator
        own = {name: facts_of(project, name, model, model.A) for name, model in self._models.items()}
        control, made = project.control, dict[tuple[str, ...], Neighbourhood]()

        def around(name: str, radius: int, facts: Mapping[str, Any]) -> Neighbourhood:
            members = tuple(sorted(within(self._graph, [name], radius)))
            if members not in made:
                known = {member: Facts(*facts[member]) for member in members}
                made[members] = Neighbourhood(
                    known, project.horizon, control.offset_free * control.offset_gain
                )
            return made[members]

        stiff = project.scheme == "collocation"
        radii = {name: self._widest(name, MOST_STIFF_STATES) if stiff else 0 for name in own}
        linked = any(len(known.C) > 1 for known in own.values())
        radius, growing, facts = 0, list(own), dict[str, Any](own)
        while True:
            wanted, linked = yield from communicator.agree(
                [[max((radii[name] for name in growing), default=-1), linked]],
                lambda everyone: [max(column) for column in zip(*everyone, strict=True)],
            )
            if wanted < 0:
                break
            if wanted > radius:
                radius, facts = wanted, (yield from self._spread(own, wanted))
            for name in list(growing):
                smaller, self.neighbourhoods[name] = (
                    self.neighbourhoods.get(name),
                    around(name, radii[name], facts),
                )
                if self._widens(name, radii[name], None if stiff else smaller):
                    radii[name] += 1
                else:
                    growing.remove(name)
        self._radius, self._linked_sensors = radius, linked
        self.exchanges = (1 + linked + radius) * any(self._graph.values())

    def update(
        self, measured: Mapping[str, Floats], last: Mapping[str, Estimate], past: Mapping[str, Floats]
    ) -> Rounds[dict[str, tuple[Floats, Floats]]]:
        """Each own subsystem's state and disturbance. One with no `last` estimate starts from x0.

        `last` has the silent neighbours too, and `past` what acted on any of them.
        """
        project, parts = self._project, self._project.subsystems
        own = {name: last.get(name) or Estimate.at(project, name, parts[name].x0) for name in self._models}
        before = yield from self._spread({name: known[:2] for name, known in own.items()}, 1)
        before = {**last, **before}
        prior = {
            name: self._predict(name, before, past) + own[name].offset if name in last else own[name].x
            for name in own
        }
        priors = (yield from self._spread(prior, 1)) if self._linked_sensors else prior
        innovations = {name: measured[name] - self._expected(name, priors) for name in own}
        innovations = yield from self._spread(innovations, self._radius)
        found = {}
        for name, neighbourhood in self.neighbourhoods.items():
            heard = np.concatenate([innovations[member] for member in neighbourhood.sensors])
            with np.errstate(all="ignore"):
                change, disturbance = neighbourhood.correction(name, heard)
            x, offset = prior[name] + change, own[name].offset + disturbance
            # An estimate that is not finite would stay so for good.
            finite = np.isfinite(x).all() and np.isfinite(offset).all()
            found[name] = (x, offset) if finite else (own[name].x, own[name].offset)
        return found

    def _widest(self, name: str, most_states: int) -> int:
        """The radius of the largest neighbourhood that has no more states, or that of the whole island."""
        members, parts = {name}, self._project.subsystems
        for radius in range(MOST_RADIUS):
            wider = within(self._graph, members, 1)
            if wider == members or sum(len(parts[member].states) for member in wider) > most_states:
                return radius
            members = wider
        return MOST_RADIUS

    def _widens(self, name: str, radius: int, smaller: Neighbourhood | None) -> bool:
        """`smaller` lacks the outermost ring."""
        now = self.neighbourhoods[name]
        if radius >= self._widest(name, MOST_STATES_TO_DETECT):
            return False
        if radius == 0 or name in now.undetectable():
            return True
        if smaller is None or radius >= self._widest(name, MOST_STATES):
            return False
        blind = all(span.start == span.stop for j, span in now.sensors.items() if j not in smaller.sensors)
        return blind or now.gain_over(name, smaller) > SMALL_GAIN

    def _predict(self, name: str, before: Mapping[str, Any], past: Mapping[str, Floats]) -> Floats:
        model, x = self._models[name], self._offsets[name].copy()
        for other in model.A:
            u, d = np.split(past[other][0], [model.B[other].shape[1]])
            x += model.A[other] @ before[other][0] + model.B[other] @ u + model.E[other] @ d
        for other, block in model.G.items():
            x += block @ before[other][1]
        for tap in model.taps:
            x += tap.effect * earlier(past[tap.source], tap.lag)[tap.signal]
        return x[: len(before[name][0])]

    def _expected(self, name: str, priors: Mapping[str, Floats]) -> Floats:
        """NaN for a sensor that depends on a silent neighbour."""
        sensors = self._sensors[name]
        expected = sensors.offset.copy()
        for other, block in sensors.C.items():
            heard = other == name or other in self._graph[name]
            expected += block @ priors[other] if heard else np.where(block.any(axis=1), np.nan, 0.0)
        return expected

    def _spread(self, items: Mapping[str, Any], radius: int) -> Rounds[dict[str, Any]]:
        return self._communicator.spread(items, self._graph, radius)
