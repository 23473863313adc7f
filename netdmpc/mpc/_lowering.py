"""One subsystem's MPC problem in the solver's standard form.

Stage t holds u(t), x(t + 1) and d(t), in absolute values; these lead, and neighbours read them.
A rate, a dense weight and a coupled row each add private variables and one row apiece.
"""

from dataclasses import dataclass

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._errors import InputError
from netdmpc._problems import Invalid, dotted
from netdmpc.model._discretise import terminal_weight
from netdmpc.model._project import Project
from netdmpc.model._scenario import Scenario
from netdmpc.model._subsystem import Coupling, Soft
from netdmpc.mpc._dense_weights import split_weights
from netdmpc.mpc._wiring import Wiring
from netdmpc.solver._standard_form import Block
from netdmpc.solver._vectors import Terms

NOW, BEFORE = 0, 1


@dataclass(frozen=True)
class Forecast:
    """What a subsystem outside the solve is expected to do: x for stages + 1 steps, u and d for stages."""

    x: Floats
    u: Floats
    d: Floats


@dataclass(frozen=True)
class _Signals:
    """Where a subsystem's u, x and d are among the variables of the block `source`."""

    source: str
    u: slice
    x: slice
    d: slice


def stage_count(project: Project) -> int:
    """Delay compensation puts one stage in front, whose input is already on its way."""
    return project.horizon + project.control.delay_compensation


class Lowering:
    def __init__(self, project: Project, name: str, wiring: Wiring) -> None:
        self.name, self._project = name, project
        self._part = part = project.subsystems[name]
        self._stages, self._delay = stage_count(project), int(project.control.delay_compensation)
        self._weights: list[Floats] = []
        self._entries: list[tuple[str, int, slice, slice, Floats]] = []
        self._rhs: list[Floats] = []
        self._defined: list[int] = []
        self._mixes: list[tuple[slice, Floats, slice]] = []
        try:
            model = project.discrete(name, wiring.present)
            terminal = terminal_weight(part, model)
        except Invalid as error:
            raise InputError(f"{project.source}: {dotted(('subsystems', name))}: {error}") from None

        n, m = len(part.states), len(part.inputs)
        self._where = {other: self._public(other, other, 0) for other in (name, *wiring.sources[name])}
        self.u, self.x = self._variables(m), self._variables(n)
        self._variables(len(part.disturbances), np.inf)
        self._outside = wiring.outside[name]
        for other in self._outside:
            self._where[other] = place = self._public(other, name, self._count)
            self._variables(place.d.stop - place.u.start, np.inf)

        offset = part.x_op.copy()
        for other in model.A:
            offset -= (
                model.A[other] @ project.subsystems[other].x_op
                + model.B[other] @ project.subsystems[other].u_op
            )
        self.dynamics = self._rows(offset, self.x)
        self._entries.append((name, NOW, self.dynamics, self.x, np.eye(n)))
        for other in model.A:
            at = self._where[other]
            for lag, columns, matrix in ((BEFORE, at.x, model.A), (NOW, at.u, model.B), (NOW, at.d, model.E)):
                self._entries.append((at.source, lag, self.dynamics, columns, -matrix[other]))

        self.rate = None
        if part.rated:
            self.rate = self._defined_as(
                m, [(name, NOW, self.u, np.eye(m)), (name, BEFORE, self.u, -np.eye(m))]
            )
            self._weigh(self.rate, part.R_du, part.R_du)
        self._weigh(self.u, part.R, part.R)
        self._weigh(self.x, part.Q, terminal)
        self.couplings = [(self._couple(rows), rows) for rows in wiring.owned[name]]

        weights = np.array(self._weights)
        weights[self.u, : self._delay] = np.inf
        self.rhs = np.concatenate(self._rhs)
        links = {name: np.zeros((2, len(self.rhs), self._count))}
        links |= {
            other: np.zeros((2, len(self.rhs), self._where[other].d.stop)) for other in wiring.sources[name]
        }
        for source, lag, rows, columns, entry in self._entries:
            links[source][lag, rows, columns] += entry
        self.block = Block(
            weights,
            dict(sorted(links.items())),
            watched=m,
            defined=np.array(self._defined),
            physical=self.rate or slice(0),
        )
        del self._entries, self._weights

    @property
    def _count(self) -> int:
        return len(self._weights)

    def _public(self, name: str, source: str, start: int) -> _Signals:
        part = self._project.subsystems[name]
        x = start + len(part.inputs)
        d = x + len(part.states)
        return _Signals(source, slice(start, x), slice(x, d), slice(d, d + len(part.disturbances)))

    def _variables(self, count: int, weight: float = 0.0) -> slice:
        self._weights += list(np.full((count, self._stages), weight))
        return slice(self._count - count, self._count)

    def _rows(self, rhs: Floats, defined: slice) -> slice:
        self._defined += range(defined.start, defined.stop)
        start = sum(map(len, self._rhs))
        self._rhs.append(rhs)
        return slice(start, start + len(rhs))

    def _defined_as(self, count: int, terms: list[tuple[str, int, slice, Floats]]) -> slice:
        """New variables, tied by new rows to a sum of terms."""
        rows = self._rows(np.zeros(count), variables := self._variables(count))
        self._entries.append((self.name, NOW, rows, variables, np.eye(count)))
        self._entries += [(source, lag, rows, columns, -matrix) for source, lag, columns, matrix in terms]
        return variables

    def _weigh(self, signal: slice, running: Floats, final: Floats) -> None:
        split = split_weights(running, final)
        parts = [(signal, split.direct)]
        if len(split.mix):
            mixed = self._defined_as(len(split.mix), [(self.name, NOW, signal, split.mix)])
            self._mixes.append((mixed, split.mix, signal))
            parts.append((mixed, split.mixed))
        for variables, values in parts:
            for line, (stage, last) in zip(self._weights[variables], values, strict=True):
                line[:-1], line[-1] = stage, last

    def _couple(self, rows: Coupling) -> slice:
        where = self._where
        lag = BEFORE if rows.u else NOW
        terms = [(where[j].source, lag, where[j].x, matrix) for j, matrix in rows.x.items() if j in where]
        terms += [(where[j].source, NOW, where[j].u, matrix) for j, matrix in rows.u.items() if j in where]
        return self._defined_as(len(rows.min), terms)

    def varies(self, scenario: Scenario) -> bool:
        """Whether `fill` may give something else at the next step, with nothing set in between."""
        signals = {**self._part.signals, **scenario.overrides.get(self.name, {})}
        return bool(self._outside) or any(s.start + len(s.rows) - 1 > scenario.step for s in signals.values())

    def fill(self, terms: Terms, scenario: Scenario, forecasts: dict[str, Forecast], u_shift: Floats) -> None:
        """Write targets, known signals and bounds into this block's terms, each (variables, slots)."""

        def window(key: str, ahead: int = 0) -> Floats:
            return scenario.signal(self.name, key).window(scenario.step + ahead, self._stages).T

        target = terms.target[:, 1:]
        target[self.u] = window("u_ref") + u_shift[:, None]
        target[self.x] = window("x_ref", 1)
        target[self._where[self.name].d] = window("disturbance")
        for mixed, mix, signal in self._mixes:
            target[mixed] = mix @ target[signal]
        for other in self._outside:
            at, forecast = self._where[other], forecasts[other]
            terms.target[at.x], target[at.u], target[at.d] = forecast.x.T, forecast.u.T, forecast.d.T

        _bound(terms, self.u, window("u_min"), window("u_max"), None)
        _bound(terms, self.x, window("x_min", 1), window("x_max", 1), self._part.x_soft)
        last = self.x, -1
        terms.lower[last] = np.maximum(terms.lower[last], window("xf_min", 1)[:, -1])
        terms.upper[last] = np.minimum(terms.upper[last], window("xf_max", 1)[:, -1])
        if self.rate:
            _bound(terms, self.rate, window("du_min"), window("du_max"), None)
        for variables, rows in self.couplings:
            _bound(terms, variables, rows.min[:, None], rows.max[:, None], rows.soft)
        if self._delay:
            # Nothing that is decided now can change the first stage.
            terms.lower[:, 1], terms.upper[:, 1] = -np.inf, np.inf


def _bound(terms: Terms, variables: slice, low: Floats, high: Floats, soft: Soft | None) -> None:
    at = variables, slice(1, None)
    if soft is None:
        terms.lower[at], terms.upper[at] = low, high
    else:
        terms.lower[at], terms.upper[at], terms.soft_lower[at], terms.soft_upper[at] = (
            -np.inf,
            np.inf,
            low,
            high,
        )
        terms.soft_linear[at], terms.soft_quadratic[at] = soft.linear[:, None], soft.quadratic[:, None]
