"""From the tables of a project to checked parts, noting every problem on the way."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._errors import no_such, suggestion
from netdmpc._problems import Invalid, Key, Problems
from netdmpc.model._project import Project
from netdmpc.model._series import Series
from netdmpc.model._subsystem import SIGNALS, UNBOUNDED, Coupling, Event, Link, Soft, Subsystem
from netdmpc.project import _numbers
from netdmpc.project._limits import MAX_FACTOR_ENTRIES, MAX_SIGNALS
from netdmpc.project._schema import (
    ConstraintTable,
    CostTable,
    EventTable,
    LinkTable,
    ProjectTable,
    SoftTable,
    SubsystemTable,
)
from netdmpc.project._time_series import read_series


@cache
def _zeros(*shape: int) -> Floats:
    """Shared, since a large network has many thousands of them."""
    zeros = np.zeros(shape)
    zeros.flags.writeable = False
    return zeros


@cache
def _unbounded(size: int, side: float) -> Series:
    return Series(np.full((1, size), side))


def state_space(system: Any, time: str, sample_time: float) -> tuple[Any, Any]:
    """A and B of a python-control or SciPy model, if its time base is the project's."""
    if not (hasattr(system, "A") and hasattr(system, "B")):
        raise Invalid("must be a state-space object; convert it with control.ss() or .to_ss()")
    step = getattr(system, "dt", None)
    if bool(step) != (time == "discrete"):
        raise Invalid(f"is a {'discrete' if step else 'continuous'}-time model, but time is {time!r}")
    if step and step is not True and not np.isclose(step, sample_time, rtol=1e-9, atol=0):
        raise Invalid(f"has the sample time {step}, but sample_time is {sample_time}")
    return system.A, system.B


def read_signals(
    values: Mapping[str, Any], subsystem: Subsystem, sample_time: float, problems: Problems, key: Key
) -> dict[str, Series]:
    signals = {}
    for signal, value in values.items():
        with problems.at(*key, signal):
            if signal not in SIGNALS:
                raise Invalid(
                    f"cannot be set; only targets, disturbance and bounds can{suggestion(signal, SIGNALS)}"
                )
            names = subsystem.names_of(signal)
            if not names and signal == "disturbance" and np.size(value):
                raise Invalid("needs a matrix E")
            signals[signal] = read_series(value, names, sample_time, problems.folder, UNBOUNDED.get(signal))
    return signals


def read_change(
    project: Project, name: str, values: Mapping[str, Any], folder: Path | None = None
) -> dict[str, Series]:
    """What an operator sets while the loop runs."""
    subsystem, problems = project.subsystem(name), Problems(folder=folder)
    signals = read_signals(values, subsystem, project.sample_time, problems, (name,))
    for key in signals.keys() & {"du_min", "du_max"}:
        if not subsystem.rated:
            problems.add((name, key), "needs a rate bound in the project to change; du_max = inf will do")
    problems.check()
    return signals


class Reader:
    def __init__(self, project: ProjectTable, problems: Problems) -> None:
        self._project, self._problems = project, problems
        self._rated = {
            event.subsystem
            for event in project.events
            if event.set and event.set.model_fields_set & {"du_min", "du_max"}
        }
        self.subsystems: dict[str, Subsystem] = {}
        for name, table in project.subsystems.items():
            if subsystem := self._subsystem(name, table):
                self.subsystems[name] = subsystem
        for name, subsystem in self.subsystems.items():
            tables = project.subsystems[name].links
            links = {other: self._link(subsystem, other, table) for other, table in tables.items()}
            self.subsystems[name] = dataclasses.replace(
                subsystem, links={other: link for other, link in links.items() if link}
            )
        couplings = [self._coupling("constraints", *item) for item in project.constraints.items()]
        couplings += [self._coupling("costs", *item) for item in project.costs.items()]
        self.couplings = [coupling for coupling in couplings if coupling]
        events = (self._event(index, table) for index, table in enumerate(project.events))
        self.events = [event for event in events if event]

    def _read(
        self,
        key: Key,
        value: Any,
        default: Any,
        shape: Callable[..., Floats],
        *size: int | None,
        bound: float | None = None,
    ) -> Any:
        if value is not None:
            try:
                return shape(_numbers.array(value, self._problems.folder, bound), *size)
            except Invalid as error:
                self._problems.add(key, str(error))
        return default

    def _known(self, key: Key, name: str) -> Subsystem | None:
        if name not in self._project.subsystems:
            self._problems.add(key, no_such("subsystem", name, self._project.subsystems))
        return self.subsystems.get(name)

    def _matrices(self, key: Key, table: SubsystemTable) -> tuple[Floats, Floats, Floats] | None:
        problems, before = self._problems, len(self._problems.lines)
        given = table.A, table.B
        if table.system is not None:
            with problems.at(*key, "system"):
                if table.A is not None or table.B is not None:
                    raise Invalid("give either system, or A and B")
                given = state_space(table.system, self._project.time, self._project.sample_time)
        elif table.remote and table.states:
            sizes = [len(names or ()) for names in (table.states, table.inputs, table.disturbances)]
            if max(sizes) <= MAX_SIGNALS:
                return _zeros(sizes[0], sizes[0]), _zeros(sizes[0], sizes[1]), _zeros(sizes[0], sizes[2])
            problems.add(key, f"has more than the limit of {MAX_SIGNALS} signals")
        elif table.A is None:
            problems.add((*key, "A"), "is required")
        a = self._read((*key, "A"), given[0], None, _numbers.matrix, None, None)
        if a is None:
            return None
        n = len(a)
        if a.shape != (n, n) or n == 0:
            problems.add((*key, "A"), f"is {_numbers.describe(a.shape)}, but must be square and not empty")
            return None
        b = self._read((*key, "B"), given[1], _zeros(n, 0), _numbers.matrix, n, None)
        e = self._read((*key, "E"), table.E, _zeros(n, 0), _numbers.matrix, n, None)
        if max(n, b.shape[1], e.shape[1]) > MAX_SIGNALS:
            problems.add(key, f"has more than the limit of {MAX_SIGNALS} states, inputs or disturbances")
        elif self._project.horizon * (n + b.shape[1]) ** 2 > MAX_FACTOR_ENTRIES:
            problems.add(
                key, f"horizon × (states + inputs)² is past the limit of {MAX_FACTOR_ENTRIES:,}; split it"
            )
        return (a, b, e) if len(problems.lines) == before else None

    def _names(self, key: Key, given: list[str] | None, prefix: str, size: int) -> tuple[str, ...]:
        if given is not None and len(given) != size:
            self._problems.add(key, f"has {len(given)} names, but the matrices have {size}")
        elif given is not None:
            return tuple(given)
        return tuple(f"{prefix}{k + 1}" for k in range(size))

    def _soft(self, key: Key, table: SoftTable | None, size: int) -> Soft | None:
        if table is None:
            return None
        if not table.model_fields_set:
            self._problems.add(key, "needs linear, quadratic or both")
        return Soft(
            self._penalty((*key, "linear"), table.linear, size),
            self._penalty((*key, "quadratic"), table.quadratic, size),
        )

    def _penalty(self, key: Key, value: Any, size: int) -> Floats:
        penalty: Floats = self._read(
            key, value, _zeros(size), lambda v: _numbers.non_negative(_numbers.vector(v, size))
        )
        return penalty

    def _subsystem(self, name: str, table: SubsystemTable) -> Subsystem | None:
        key, problems = ("subsystems", name), self._problems
        if (matrices := self._matrices(key, table)) is None:
            return None
        n, m, d = (matrix.shape[1] for matrix in matrices)

        def vector(field: str, size: int, default: Floats | None) -> Any:
            return self._read((*key, field), getattr(table, field), default, _numbers.vector, size)

        def weight(field: str, size: int, default: Floats | None = None) -> Any:
            default = _zeros(size, size) if default is None else default
            return self._read((*key, field), getattr(table, field), default, _numbers.weight, size)

        if table.Q is None and not table.remote:
            problems.add((*key, "Q"), "is required")
        if m and table.R is None and table.R_du is None and not table.remote:
            problems.add((*key, "R"), "is required")
        states = self._names((*key, "states"), table.states, "x", n)
        inputs = self._names((*key, "inputs"), table.inputs, "u", m)
        if len({*states, *inputs}) < n + m:
            twice = next(signal for signal in states + inputs if (states + inputs).count(signal) > 1)
            problems.add(key, f"the signal name {twice!r} is used twice")
        x_op, u_op = vector("x_op", n, _zeros(n)), vector("u_op", m, _zeros(m))
        q, r_du = weight("Q", n), weight("R_du", m)
        riccati = isinstance(table.Qf, str) and table.Qf == "riccati"
        given = {signal: value for signal in SIGNALS if (value := getattr(table, signal)) is not None}
        signals = {
            "x_ref": Series(x_op[None]),
            "u_ref": Series(u_op[None]),
            "disturbance": Series(_zeros(1, d)),
        }
        signals |= {bound: _unbounded(n if bound[0] == "x" else m, side) for bound, side in UNBOUNDED.items()}
        subsystem = Subsystem(
            name,
            states,
            inputs,
            self._names((*key, "disturbances"), table.disturbances, "d", d),
            *matrices,
            x_op=x_op,
            u_op=u_op,
            Q=q,
            R=weight("R", m),
            Qf=None if riccati else weight("Qf", n, q),
            R_du=r_du,
            x_soft=self._soft((*key, "x_soft"), table.x_soft, n),
            x0=vector("x0", n, x_op),
            u_prev=vector("u_prev", m, u_op),
            u_safe=vector("u_safe", m, None),
            connected=table.connected,
            remote=table.remote,
            signals=signals,
            rated=bool(r_du.any() or {"du_min", "du_max"} & table.model_fields_set or name in self._rated),
            links={},
        )
        signals |= read_signals(given, subsystem, self._project.sample_time, problems, key)
        return subsystem

    def _link(self, subsystem: Subsystem, name: str, table: LinkTable) -> Link | None:
        key, n = ("subsystems", subsystem.name, "from", name), len(subsystem.states)
        if name == subsystem.name:
            self._problems.add(key, "a subsystem cannot link to itself; use its own A, B and E")
            return None
        if (other := self._known(key, name)) is None:
            return None

        def block(field: str, width: int) -> Any:
            return self._read(
                (*key, field), getattr(table, field), _zeros(n, width), _numbers.matrix, n, width
            )

        a_self = None if table.A_self is None else block("A_self", n)
        return Link(
            block("A", len(other.states)),
            block("B", len(other.inputs)),
            block("E", len(other.disturbances)),
            a_self,
        )

    def _coupling(
        self, kind: Literal["constraints", "costs"], name: str, table: ConstraintTable | CostTable
    ) -> Coupling | None:
        key, before = (kind, name), len(self._problems.lines)
        size: int | None = None
        terms: dict[str, dict[str, Floats]] = {"x": {}, "u": {}}
        for signal, found in terms.items():
            for member, value in getattr(table, signal).items():
                if (subsystem := self._known((*key, signal, member), member)) is None:
                    return None
                width = len(subsystem.names_of(signal))
                if (
                    rows := self._read((*key, signal, member), value, None, _numbers.matrix, size, width)
                ) is not None:
                    found[member], size = rows, len(rows)
        if len(self._problems.lines) > before:
            return None
        if not size or size > MAX_SIGNALS:
            self._problems.add(key, f"needs x or u, with 1 to {MAX_SIGNALS} rows")
            return None
        if isinstance(table, CostTable):
            target = self._read((*key, "target"), table.target, _zeros(size), _numbers.vector, size)
            soft = Soft(self._penalty((*key, "l1"), table.l1, size), _zeros(size))
            return Coupling(kind, name, terms["x"], terms["u"], target, target, soft)
        if not {"min", "max"} & table.model_fields_set:
            self._problems.add(key, "needs min, max or both")
        low, high = (
            self._read(
                (*key, side), getattr(table, side), np.full(size, none), _numbers.vector, size, bound=none
            )
            for side, none in (("min", -np.inf), ("max", np.inf))
        )
        if (low > high).any():
            self._problems.add((*key, "min"), f"is above max in row {np.argmax(low > high) + 1}")
        return Coupling(
            kind, name, terms["x"], terms["u"], low, high, self._soft((*key, "soft"), table.soft, size)
        )

    def _event(self, index: int, table: EventTable) -> Event | None:
        key = ("events", index)
        if (table.set is None) == (table.action is None):
            self._problems.add(key, "needs either set or action")
            return None
        if (subsystem := self._known((*key, "subsystem"), table.subsystem)) is None:
            return None
        given = (
            {signal: getattr(table.set, signal) for signal in sorted(table.set.model_fields_set)}
            if table.set
            else {}
        )
        values = read_signals(given, subsystem, self._project.sample_time, self._problems, (*key, "set"))
        return Event(table.step, table.subsystem, table.action or "set", values)
