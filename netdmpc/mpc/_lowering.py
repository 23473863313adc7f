"""One subsystem's MPC problem in the solver's standard form.

Stage t holds u(t), x(t + 1), d(t) and, with collocation, the states within the step, in absolute values.
These lead, and neighbours read them. An output, a step of dead time, a rate, a dense weight and a coupled
row each add private variables and one row apiece.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from netdmpc._arrays import Floats, Indices
from netdmpc._errors import InputError
from netdmpc._problems import Invalid, dotted
from netdmpc.model._discretise import GAUSS_POINTS, inner_count, terminal_weight
from netdmpc.model._history import earlier
from netdmpc.model._project import Project
from netdmpc.model._readout import outputs_of
from netdmpc.model._scenario import Scenario
from netdmpc.model._subsystem import Coupling, Soft
from netdmpc.mpc._dense_weights import split_weights
from netdmpc.mpc._wiring import Wiring
from netdmpc.solver._standard_form import Block
from netdmpc.solver._vectors import Terms

NOW, BEFORE = 0, 1
# The source, the lag, which of the source's variables, and the matrix on them.
Term = tuple[str, int, slice, Floats]


@dataclass(frozen=True)
class Forecast:
    """What a subsystem outside the solve is expected to do: x for stages + 1 steps, u and d for stages."""

    x: Floats
    u: Floats
    d: Floats


@dataclass(frozen=True)
class _Signals:
    """Where a subsystem's signals are among the variables of the block `source`."""

    source: str
    u: slice
    x: slice
    d: slice
    inner: slice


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
            self.model = model = project.discrete(name, wiring.present)
            terminal = terminal_weight(part, model)
        except Invalid as error:
            raise InputError(f"{project.source}: {dotted(('subsystems', name))}: {error}") from None

        n, m = len(part.states), len(part.inputs)
        self._where = {other: self._public(other, other, 0) for other in (name, *wiring.sources[name])}
        self.u, self.x = self._variables(m), self._variables(n)
        self._variables(len(part.disturbances), np.inf)
        self.inner = self._variables(inner_count(part, project.scheme))
        self._outside = wiring.outside[name]
        for other in self._outside:
            self._where[other] = place = self._public(other, name, self._count)
            self._variables(place.inner.stop - place.u.start, np.inf)

        self._dynamics()
        self.rate = None
        if part.rated or part.move_blocks:
            self.rate = self._defined_as(
                m, [(name, NOW, self.u, np.eye(m)), (name, BEFORE, self.u, -np.eye(m))]
            )
            self._weigh(self.rate, part.R_du, part.R_du)
        self._weigh(self.u, part.R, part.R)
        self._weigh(self.x, part.Q, terminal)
        self.y = self._outputs() if part.outputs else slice(0, 0)
        self.couplings = [(self._couple(rows), rows) for rows in wiring.owned[name]]
        # For a demand charge: the peak as it is chosen and as it is carried along, and the rows less that.
        self.peaks = [(*self._peak(s, rows), rows) for s, rows in self.couplings if _charged(rows).size]

        weights = np.array(self._weights)
        weights[self.u, : self._delay] = np.inf
        self.rhs = np.concatenate(self._rhs)
        links = {name: np.zeros((2, len(self.rhs), self._count))}
        links |= {
            other: np.zeros((2, len(self.rhs), self._where[other].inner.stop))
            for other in wiring.sources[name]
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
        inner = d + len(part.disturbances)
        end = inner + inner_count(part, self._project.scheme)
        return _Signals(source, slice(start, x), slice(x, d), slice(d, inner), slice(inner, end))

    def _variables(self, count: int, weight: float = 0.0) -> slice:
        self._weights += list(np.full((count, self._stages), weight))
        return slice(self._count - count, self._count)

    def _rows(self, rhs: Floats, defined: slice) -> slice:
        self._defined += range(defined.start, defined.stop)
        start = sum(map(len, self._rhs))
        self._rhs.append(rhs)
        return slice(start, start + len(rhs))

    def _defined_as(self, count: int, terms: list[Term], offset: Floats | float = 0.0) -> slice:
        """New variables, tied by new rows to a sum of terms."""
        rows = self._rows(np.zeros(count) + offset, variables := self._variables(count))
        self._entries.append((self.name, NOW, rows, variables, np.eye(count)))
        self._add(rows, terms)
        return variables

    def _add(self, rows: slice, terms: list[Term]) -> None:
        self._entries += [(source, lag, rows, columns, -matrix) for source, lag, columns, matrix in terms]

    def _dynamics(self) -> None:
        model, n = self.model, len(self._part.states)
        offset = model.offset(self._project.subsystems, self.name)
        self.dynamics, within = self._rows(offset[:n], self.x), self._rows(offset[n:], self.inner)
        self.model_rows = slice(0, within.stop)
        for rows, defined in ((self.dynamics, self.x), (within, self.inner)):
            self._entries.append((self.name, NOW, rows, defined, np.eye(rows.stop - rows.start)))
        for other in model.A:
            at = self._where[other]
            terms = [
                (BEFORE, at.x, model.A),
                (NOW, at.u, model.B),
                (NOW, at.d, model.E),
                (NOW, at.inner, model.G),
            ]
            self._add(self.model_rows, [(at.source, lag, v, m[other]) for lag, v, m in terms if other in m])

        # Dead time is a shift register that starts empty. What is in it already is known: see `past_effect`.
        registers: dict[tuple[str, int], list[slice]] = {}
        for tap in (tap for tap in model.taps if tap.lag < self._stages):
            at, cells = self._where[tap.source], registers.setdefault((tap.source, tap.signal), [])
            line = [*range(at.u.start, at.u.stop), *range(at.d.start, at.d.stop)][tap.signal]
            while len(cells) < tap.lag:
                cause = (self.name, BEFORE, cells[-1]) if cells else (at.source, NOW, slice(line, line + 1))
                cells.append(self._defined_as(1, [(*cause, np.ones((1, 1)))]))
            self._add(self.model_rows, [(self.name, BEFORE, cells[tap.lag - 1], tap.effect[:, None])])

    def _outputs(self) -> slice:
        readout = outputs_of(self._project.subsystems, self.name, self.model.A)
        terms = [(self._where[j].source, NOW, self._where[j].x, block) for j, block in readout.C.items()]
        y = self._defined_as(len(readout.offset), terms, readout.offset)
        self._weigh(y, self._part.Qy, self._part.Qy)
        return y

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
        variables = self._defined_as(rows.size, terms)
        if rows.weights:
            self._weigh(variables, *[np.diag(rows.weights["l2"])] * 2)
        return variables

    def _peak(self, variables: slice, rows: Coupling) -> tuple[slice, slice, slice]:
        """The peak is an input of the first stage alone, and the rows less the peak have an upper bound."""
        pick = np.eye(rows.size)[_charged(rows)]
        one, chosen = np.eye(len(pick)), self._variables(len(pick))
        itself = slice(self._count, self._count + len(pick))
        carried = self._defined_as(
            len(pick), [(self.name, NOW, chosen, one), (self.name, BEFORE, itself, one)]
        )
        terms = [(self.name, NOW, variables, pick), (self.name, NOW, carried, -one)]
        return chosen, carried, self._defined_as(len(pick), terms)

    def varies(self, scenario: Scenario) -> bool:
        """Whether `fill` may give something else at the next step, with nothing set in between."""
        signals = [*scenario.signals(self.name).values()]
        signals += [scenario.row_signal(rows, key) for _, rows in self.couplings for key in rows.signals]
        return bool(self._outside) or any(s.varies(scenario.step) for s in signals)

    def sources_of_terms(self, scenario: Scenario) -> list[object]:
        """What `fill` reads beside the project. A `set` replaces one of these."""
        addresses = (self.name, *(rows.address for _, rows in self.couplings))
        return [scenario.project.start, *(scenario.overrides.get(address) for address in addresses)]

    def past_effect(self, past: Mapping[str, Floats]) -> Floats:
        """What the signals from before this step add to the model's rows, as (rows, stages)."""
        effect = np.zeros((self.model_rows.stop, self._stages))
        for tap in self.model.taps:
            stages = np.arange(min(tap.lag, self._stages))
            effect[:, stages] += np.outer(
                tap.effect, earlier(past[tap.source], tap.lag - 1 - stages)[:, tap.signal]
            )
        return effect

    def fill(self, terms: Terms, scenario: Scenario, forecasts: dict[str, Forecast], u_shift: Floats) -> None:
        """Write targets, prices, known signals and bounds into the terms, each (variables, slots)."""

        def window(key: str, ahead: int = 0) -> Floats:
            return scenario.signal(self.name, key).window(scenario.step + ahead, self._stages).T

        part, target = self._part, terms.target[:, 1:]
        target[self.u] = window("u_ref") + u_shift[:, None]
        target[self.x] = window("x_ref", 1)
        target[self._where[self.name].d] = window("disturbance")
        terms.price[self.u, 1:] = window("u_price")
        if part.outputs:
            target[self.y] = window("y_ref", 1)
            _bound(terms, self.y, window("y_min", 1), window("y_max", 1), part.y_soft)
        for mixed, mix, signal in self._mixes:
            target[mixed] = mix @ target[signal]
        for other in self._outside:
            at, forecast = self._where[other], forecasts[other]
            terms.target[at.x], target[at.u], target[at.d] = forecast.x.T, forecast.u.T, forecast.d.T
            if at.inner.stop > at.inner.start:
                x, slope = forecast.x[:-1].T, np.diff(forecast.x, axis=0).T
                target[at.inner] = np.vstack([x + share * slope for share in GAUSS_POINTS])

        _bound(terms, self.u, window("u_min"), window("u_max"), None)
        _bound(terms, self.x, window("x_min", 1), window("x_max", 1), part.x_soft)
        last = self.x, -1
        terms.lower[last] = np.maximum(terms.lower[last], window("xf_min", 1)[:, -1])
        terms.upper[last] = np.minimum(terms.upper[last], window("xf_max", 1)[:, -1])
        if self.rate:
            _bound(terms, self.rate, window("du_min"), window("du_max"), None)
            blocked = 1 + self._delay + blocked_stages(part.move_blocks, self._project.horizon)
            terms.lower[self.rate, blocked] = terms.upper[self.rate, blocked] = 0.0
        self._fill_rows(terms, scenario)
        if self._delay:
            # Nothing that is decided now can change the first stage.
            terms.lower[:, 1], terms.upper[:, 1] = -np.inf, np.inf
        for chosen, _, _, _ in self.peaks:
            terms.lower[chosen, 1:], terms.upper[chosen, 1], terms.upper[chosen, 2:] = 0.0, np.inf, 0.0

    def _fill_rows(self, terms: Terms, scenario: Scenario) -> None:
        def window(rows: Coupling, key: str) -> Floats:
            return scenario.row_signal(rows, key).window(scenario.step + rows.ahead, self._stages).T

        for variables, rows in self.couplings:
            if rows.weights:
                target, l1 = window(rows, "target"), rows.weights["l1"]
                terms.target[variables, 1:], terms.price[variables, 1:] = target, window(rows, "price")
                if l1.any():
                    _bound(terms, variables, target, target, Soft(l1, 0 * l1))
            else:
                _bound(terms, variables, window(rows, "min"), window(rows, "max"), rows.soft)
        for chosen, _, below, rows in self.peaks:
            terms.price[chosen, 1] = rows.weights["peak"][_charged(rows)]
            terms.upper[below, 1:] = window(rows, "target")[_charged(rows)]


def blocked_stages(blocks: tuple[int, ...], horizon: int) -> Indices:
    """Those at which the input must be that of the stage before."""
    return np.setdiff1d(np.arange(horizon), np.cumsum((0, *blocks[:-1]))) if blocks else np.zeros(0, np.int64)


def _charged(rows: Coupling) -> Indices:
    return np.flatnonzero(rows.weights.get("peak", ()))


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
