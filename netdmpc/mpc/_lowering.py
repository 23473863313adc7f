"""The variables and rows of one subsystem's MPC problem in the solver's standard form.

Stage t holds u(t), x(t + 1), d(t) and, with collocation, the states within the step, in absolute values.
These lead, and neighbours read them. An output, a step of dead time, a rate, a dense weight and a coupled
row each add private variables and one row apiece.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netdmpc._arrays import Floats, Indices
from netdmpc._errors import InputError
from netdmpc._problems import Invalid, dotted
from netdmpc.model._discretise import inner_count, terminal_weight
from netdmpc.model._project import Project
from netdmpc.model._readout import outputs_of
from netdmpc.model._subsystem import Coupling
from netdmpc.mpc._dense_weights import split_weights
from netdmpc.mpc._wiring import Wiring
from netdmpc.solver._standard_form import Block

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


class Peak(NamedTuple):
    """A demand charge: the peak as chosen and as carried along, and the charged rows less that."""

    chosen: slice
    carried: slice
    below: slice
    rows: Coupling
    charged: Indices


def stage_count(project: Project) -> int:
    """Delay compensation puts one stage in front, whose input is already on its way."""
    return project.horizon + project.control.delay_compensation


class Lowering:
    def __init__(self, project: Project, name: str, wiring: Wiring) -> None:
        self.name, self._project = name, project
        self.part = part = project.subsystems[name]
        self.stages, self._delay = stage_count(project), int(project.control.delay_compensation)
        self._weights: list[Floats] = []
        self._entries: list[tuple[str, int, slice, slice, Floats]] = []
        self._rhs: list[Floats] = []
        self._defined: list[int] = []
        self._sized_like: dict[int, int] = {}
        self.mixes: list[tuple[slice, Floats, slice]] = []
        try:
            self.model = model = project.discrete(name, wiring.present)
            terminal = terminal_weight(part, model)
        except Invalid as error:
            raise InputError(f"{project.source}: {dotted(('subsystems', name))}: {error}") from None

        n, m = len(part.states), len(part.inputs)
        self.where = {other: self._public(other, other, 0) for other in (name, *wiring.sources[name])}
        self.u, self.x = self._variables(m), self._variables(n)
        self._variables(len(part.disturbances), np.inf)
        self.inner = self._variables(inner_count(part, project.scheme))
        self.outside = wiring.outside[name]
        for other in self.outside:
            self.where[other] = place = self._public(other, name, self._count)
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
        self.peaks = [
            self._peak(s, rows) for s, rows in self.couplings if np.any(rows.weights.get("peak", 0))
        ]
        # The slots at which the input must be that of the stage before.
        moves = np.cumsum((0, *part.move_blocks[:-1])) if part.move_blocks else np.arange(project.horizon)
        self.blocked = 1 + self._delay + np.setdiff1d(np.arange(project.horizon), moves)

        weights = np.array(self._weights)
        weights[self.u, : self._delay] = np.inf
        self.rhs = np.concatenate(self._rhs)
        links = {name: np.zeros((2, len(self.rhs), self._count))}
        links |= {
            other: np.zeros((2, len(self.rhs), self.where[other].inner.stop))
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
            sized_like=self._sized_like,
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
        self._weights += list(np.full((count, self.stages), weight))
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
        model, n = self.model, len(self.part.states)
        offset = model.offset(self._project.subsystems, self.name)
        self.dynamics, within = self._rows(offset[:n], self.x), self._rows(offset[n:], self.inner)
        self.model_rows = slice(0, within.stop)
        for rows, defined in ((self.dynamics, self.x), (within, self.inner)):
            self._entries.append((self.name, NOW, rows, defined, np.eye(rows.stop - rows.start)))
        for other in model.A:
            at = self.where[other]
            terms = [
                (BEFORE, at.x, model.A),
                (NOW, at.u, model.B),
                (NOW, at.d, model.E),
                (NOW, at.inner, model.G),
            ]
            self._add(self.model_rows, [(at.source, lag, v, m[other]) for lag, v, m in terms if other in m])

        # Dead time is a shift register that starts empty. What is in it already is known: see `_filling.py`.
        registers: dict[tuple[str, int], list[slice]] = {}
        for tap in (tap for tap in model.taps if tap.lag < self.stages):
            at, cells = self.where[tap.source], registers.setdefault((tap.source, tap.signal), [])
            line = [*range(at.u.start, at.u.stop), *range(at.d.start, at.d.stop)][tap.signal]
            while len(cells) < tap.lag:
                cause = (self.name, BEFORE, cells[-1]) if cells else (at.source, NOW, slice(line, line + 1))
                cells.append(self._defined_as(1, [(*cause, np.ones((1, 1)))]))
            self._add(self.model_rows, [(self.name, BEFORE, cells[tap.lag - 1], tap.effect[:, None])])

    def _outputs(self) -> slice:
        readout = outputs_of(self._project.subsystems, self.name, self.model.A)
        terms = [(self.where[j].source, NOW, self.where[j].x, block) for j, block in readout.C.items()]
        y = self._defined_as(len(readout.offset), terms, readout.offset)
        self._weigh(y, self.part.Qy, self.part.Qy)
        return y

    def _weigh(self, signal: slice, running: Floats, final: Floats) -> None:
        split = split_weights(running, final)
        parts = [(signal, split.direct)]
        if len(split.mix):
            mixed = self._defined_as(len(split.mix), [(self.name, NOW, signal, split.mix)])
            self.mixes.append((mixed, split.mix, signal))
            parts.append((mixed, split.mixed))
        for variables, values in parts:
            for line, (stage, last) in zip(self._weights[variables], values, strict=True):
                line[:-1], line[-1] = stage, last

    def _couple(self, rows: Coupling) -> slice:
        where = self.where
        lag = BEFORE if rows.u else NOW
        terms = [(where[j].source, lag, where[j].x, matrix) for j, matrix in rows.x.items() if j in where]
        terms += [(where[j].source, NOW, where[j].u, matrix) for j, matrix in rows.u.items() if j in where]
        variables = self._defined_as(rows.size, terms)
        if rows.weights:
            self._weigh(variables, *[np.diag(rows.weights["l2"])] * 2)
        return variables

    def _peak(self, variables: slice, rows: Coupling) -> Peak:
        """The peak is an input of the first stage alone, and the rows less the peak have an upper bound."""
        charged = np.flatnonzero(rows.weights["peak"])
        pick = np.eye(rows.size)[charged]
        one, chosen = np.eye(len(pick)), self._variables(len(pick))
        self._sized_like |= enumerate((variables.start + charged).tolist(), chosen.start)
        itself = slice(self._count, self._count + len(pick))
        carried = self._defined_as(
            len(pick), [(self.name, NOW, chosen, one), (self.name, BEFORE, itself, one)]
        )
        terms = [(self.name, NOW, variables, pick), (self.name, NOW, carried, -one)]
        return Peak(chosen, carried, self._defined_as(len(pick), terms), rows, charged)
