"""From the tables of a project to checked subsystems and coupled rows, noting every problem on the way."""

import dataclasses
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Literal

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._errors import no_such
from netdmpc._problems import Invalid, Key, Problems
from netdmpc.model._calendar import Calendar
from netdmpc.model._discretise import in_steps
from netdmpc.model._readout import operating_outputs
from netdmpc.model._series import Series
from netdmpc.model._subsystem import (
    NO_BOUND,
    SENSOR_RULES,
    SIGNALS,
    UNBOUNDED,
    Coupling,
    Link,
    NoiseLevels,
    Subsystem,
)
from netdmpc.model._tuning import MATRICES
from netdmpc.project import _numbers
from netdmpc.project._dynamics import Dynamics, DynamicsReader
from netdmpc.project._limits import MAX_DELAY_STEPS, MAX_SIGNALS
from netdmpc.project._matrix_files import is_table
from netdmpc.project._schema import (
    ConstraintTable,
    CostTable,
    LinkTable,
    ProjectTable,
    SensorsTable,
    SubsystemTable,
)
from netdmpc.project._values import Values, constant, zeros

# What a key of a subsystem needs in order to mean anything.
NEEDS = {"y": "outputs", "d": "a matrix E"}


def lacking(part: Subsystem, key: str, value: Any) -> str | None:
    """Why a key cannot be given, if the subsystem has none of its signals."""
    kind = "y" if key in ("Qy", "C") else key[0] * (key == "disturbance" or key.startswith("y_"))
    empty = isinstance(value, list | np.ndarray) and not np.size(value)
    return f"needs {NEEDS[kind]}" if kind and not part.names_of(kind) and not empty else None


def link_matrix(
    values: Values, key: Key, value: Any, default: Any, part: Subsystem, other: Subsystem
) -> Floats | Any:
    """The last part of `key` says which. `other` is `part` itself for its own matrices."""
    field = str(key[-1])
    rows, columns = MATRICES[field]
    source = part if field.endswith("_self") else other
    if value is not None and (part.transfer or (source.transfer and columns == "x")):
        whose = part if part.transfer else source
        values.problems.add(key, f"{whose.name!r} has transfer functions, and so no states to speak of")
        return default
    return values.matrix(key, value, default, part.names_of(rows), source.names_of(columns))


def row_matrix(values: Values, key: Key, value: Any, rows: int | None, part: Subsystem) -> Floats | None:
    """`key` ends in x or u, and the subsystem's name."""
    if key[-2] == "x" and part.transfer:
        values.problems.add(key, f"{part.name!r} has transfer functions, and so no states to speak of")
        return None
    names = part.names_of(str(key[-2]))
    if isinstance(value, Mapping):
        return values.matrix(key, {"row": value}, None, ["row"], names)
    return values.matrix(key, value, None, rows, names)


def row_series(values: Values, key: Key, value: Any, default: Series, rows: Coupling) -> Series:
    if isinstance(value, str):
        # A file that holds one value for each row is no time series, whatever its header.
        with suppress(Invalid):
            array = _numbers.array(value, values.problems.folder, NO_BOUND.get(str(key[-1])))
            if array.size > 1 or not is_table(value):
                return Series(_numbers.vector(array, rows.size)[None])
    return values.series(key, value, default, rows.names_of(""))


class Reader:
    def __init__(self, project: ProjectTable, problems: Problems, zone: str) -> None:
        self._project, self._problems = project, problems
        self._values = Values(problems, Calendar(float(project.sample_time), zone))
        self._rated = {
            event.subsystem
            for event in project.events
            if event.set and event.set.model_fields_set & {"du_min", "du_max"}
        }
        self.subsystems: dict[str, Subsystem] = {}
        dynamics = DynamicsReader(project, self._values)
        for name, table in project.subsystems.items():
            if own := dynamics.read(name, table):
                self.subsystems[name] = self._subsystem(name, table, own)
        for name, part in self.subsystems.items():
            self.subsystems[name] = part = dataclasses.replace(part, links=self._links(part))
            self._signals(part, project.subsystems[name])
        couplings = [self._coupling("constraints", *item) for item in project.constraints.items()]
        couplings += [self._coupling("costs", *item) for item in project.costs.items()]
        self.couplings = [coupling for coupling in couplings if coupling]

    def _known(self, key: Key, name: str) -> Subsystem | None:
        if name not in self._project.subsystems:
            self._problems.add(key, no_such("subsystem", name, self._project.subsystems))
        return self.subsystems.get(name)

    def _subsystem(self, name: str, table: SubsystemTable, own: Dynamics) -> Subsystem:
        key, problems, values = ("subsystems", name), self._problems, self._values
        states, inputs, outputs = own.states, own.inputs, own.outputs

        def vector(field: str, names: tuple[str, ...], default: Floats | None) -> Any:
            return values.vector((*key, field), getattr(table, field), default, names)

        def weight(field: str, names: tuple[str, ...], default: Floats | None = None) -> Floats:
            default = zeros(len(names), len(names)) if default is None else default
            return values.weight((*key, field), getattr(table, field), default, names)

        if table.Q is None and not (table.remote or outputs):
            problems.add((*key, "Q"), "is required")
        if inputs and not table.remote and all(v is None for v in (table.R, table.R_du, table.u_price)):
            problems.add((*key, "R"), "is required")
        x_op, u_op = vector("x_op", states, zeros(len(states))), vector("u_op", inputs, zeros(len(inputs)))
        q = zeros(len(states), len(states)) if own.transfer else weight("Q", states)
        r_du, riccati = weight("R_du", inputs), isinstance(table.Qf, str) and table.Qf == "riccati"
        delay = values.non_negative((*key, "input_delay"), table.input_delay, zeros(len(inputs)), inputs)
        if delay.max(initial=0.0) > MAX_DELAY_STEPS * values.sample_time:
            problems.add((*key, "input_delay"), f"is past the limit of {MAX_DELAY_STEPS:,} steps")
        if sum((table.move_blocks or ())[:-1]) >= self._project.horizon:
            problems.add((*key, "move_blocks"), "the last block would begin beyond the horizon")
        measured = self._measured((*key, "measured"), table.measured, own)
        return Subsystem(
            name=name,
            **own._asdict(),
            measured=measured,
            input_delay=delay,
            x_op=x_op,
            u_op=u_op,
            y_op=vector("y_op", outputs, None),
            Q=q,
            R=weight("R", inputs),
            Qf=None if riccati else weight("Qf", states, q),
            R_du=r_du,
            Qy=weight("Qy", outputs),
            x_soft=values.soft((*key, "x_soft"), table.x_soft, states),
            y_soft=values.soft((*key, "y_soft"), table.y_soft, outputs),
            move_blocks=tuple(table.move_blocks or ()),
            estimator=self._estimator((*key, "estimator"), table, own, measured),
            sensors=self._sensors((*key, "sensors"), table.sensors, measured),
            x0=vector("x0", states, x_op),
            u_prev=vector("u_prev", inputs, u_op),
            u_safe=vector("u_safe", inputs, None),
            connected=table.connected,
            remote=table.remote,
            signals={},
            rated=bool(r_du.any() or {"du_min", "du_max"} & table.model_fields_set or name in self._rated),
            links={},
        )

    def _measured(self, key: Key, given: list[str] | None, own: Dynamics) -> tuple[str, ...]:
        known = own.outputs if own.transfer else own.states + own.outputs
        for signal in given or ():
            if signal not in known:
                self._problems.add(key, no_such("state or output", signal, known))
            elif given and given.count(signal) > 1:
                self._problems.add(key, f"names {signal!r} twice")
        return own.outputs or own.states if given is None else tuple(given)

    def _estimator(
        self, key: Key, table: SubsystemTable, own: Dynamics, measured: tuple[str, ...]
    ) -> NoiseLevels | None:
        if (given := table.estimator) is None:
            return None if set(measured) >= set(own.states) else NoiseLevels()
        read = self._values.non_negative
        return NoiseLevels(
            read((*key, "process_noise"), given.process_noise, None, own.states),
            read((*key, "measurement_noise"), given.measurement_noise, None, measured),
        )

    def _sensors(self, key: Key, table: SensorsTable | None, measured: tuple[str, ...]) -> dict[str, Floats]:
        rules = {}
        for field in sorted(table.model_fields_set if table else ()):
            never = SENSOR_RULES[field]
            default = np.full(
                len(measured), self._project.horizon if field == "missing_steps" else never, float
            )
            rule = rules[field] = self._values.vector(
                (*key, field), getattr(table, field), default, measured, never
            )
            least = {"max_jump": 0, "missing_steps": 0, "stuck_steps": 1}.get(field, -np.inf)
            if (rule < least).any() or (field.endswith("steps") and (rule != np.floor(rule)).any()):
                kind = "a whole number" if field.endswith("steps") else "a number"
                self._problems.add((*key, field), f"must be {kind} of at least {least}, or inf")
        for k in np.flatnonzero(rules.get("min", -np.inf) > rules.get("max", np.inf))[:1]:
            self._problems.add((*key, "min"), f"is above max for {measured[k]!r}")
        return rules

    def _signals(self, part: Subsystem, table: SubsystemTable) -> None:
        """After the links, on which the outputs' operating point depends."""
        key, signals = ("subsystems", part.name), part.signals
        assert isinstance(signals, dict)
        y_op = operating_outputs(self.subsystems, part.name) if part.outputs else zeros(0)
        signals |= {"x_ref": Series(part.x_op[None]), "u_ref": Series(part.u_op[None])}
        signals["y_ref"] = Series(y_op[None]) if part.outputs else constant(0, 0.0)
        for signal in SIGNALS[3:]:
            signals[signal] = constant(len(part.names_of(signal)), UNBOUNDED.get(signal, 0.0))
        for field in sorted(table.model_fields_set - {"C"}):
            if (value := getattr(table, field)) is None:
                continue
            if cause := lacking(part, field, value):
                self._problems.add((*key, field), cause)
            elif field in signals:
                signals[field] = self._values.series(
                    (*key, field), value, signals[field], part.names_of(field)
                )

    def _links(self, part: Subsystem) -> dict[str, Link]:
        key, tables = ("subsystems", part.name), dict(self._project.subsystems[part.name].links)
        for k, path in enumerate(part.transfer.paths if part.transfer else ()):
            transfer = path.transfer
            if source := self._known((*key, "transfer", k, "from"), transfer.source):
                signals = source.inputs + source.disturbances
                if transfer.input not in signals:
                    cause = no_such(f"input or disturbance of {source.name!r} named", transfer.input, signals)
                    self._problems.add((*key, "transfer", k, "input"), cause)
                if source.name != part.name:
                    tables.setdefault(source.name, LinkTable.model_validate({}))
        links = {name: self._link(part, name, table) for name, table in tables.items()}
        found = {name: link for name, link in links.items() if link}
        if self._project.time == "discrete" and not part.transfer:
            for name, drive in ((part.name, part.B), *((name, link.B) for name, link in found.items())):
                self._check_whole_delays(self.subsystems[name], drive)
        return found

    def _check_whole_delays(self, source: Subsystem, drive: Floats) -> None:
        for k in np.flatnonzero(source.input_delay):
            if drive[:, k].any() and in_steps(source.input_delay[k], self._project.sample_time)[1]:
                self._problems.add(
                    ("subsystems", source.name, "input_delay"),
                    "is not a whole number of steps, and a discrete model says nothing of the time between",
                )

    def _link(self, part: Subsystem, name: str, table: LinkTable) -> Link | None:
        key = "subsystems", part.name, "from", name
        if name == part.name:
            self._problems.add(key, "a subsystem cannot link to itself; use its own A, B and E")
            return None
        if (other := self._known(key, name)) is None:
            return None
        blocks: dict[str, Any] = {}
        for field, (rows, columns) in MATRICES.items():
            sizes = len(part.names_of(rows)), len(other.names_of(columns))
            default, value = None if field.endswith("_self") else zeros(*sizes), getattr(table, field)
            blocks[field] = (
                default
                if value is None
                else link_matrix(self._values, (*key, field), value, default, part, other)
            )
        return Link(**blocks)

    def _coupling(
        self, kind: Literal["constraints", "costs"], name: str, table: ConstraintTable | CostTable
    ) -> Coupling | None:
        key, before, values = (kind, name), len(self._problems.lines), self._values
        size: int | None = None
        terms: dict[str, dict[str, Floats]] = {"x": {}, "u": {}}
        for signal, found in terms.items():
            for member, value in getattr(table, signal).items():
                if (part := self._known((*key, signal, member), member)) is None:
                    return None
                if (matrix := row_matrix(values, (*key, signal, member), value, size, part)) is not None:
                    if size not in (None, len(matrix)):
                        self._problems.add((*key, signal, member), f"has one row, and the others {size}")
                    found[member], size = matrix, len(matrix)
        if len(self._problems.lines) > before:
            return None
        if not size or size > MAX_SIGNALS:
            self._problems.add(key, f"needs x or u, with 1 to {MAX_SIGNALS} rows")
            return None
        rows = Coupling(kind, name, terms["x"], terms["u"], {}, None, {})
        names, costs = rows.names_of(""), ("l1", "l2", "peak")
        if isinstance(table, CostTable):
            needed, cause, fields = {*costs, "price"}, "needs l1, l2, price or peak", ("target", "price")
            weights = {
                k: values.non_negative((*key, k), getattr(table, k), zeros(size), names) for k in costs
            }
            rows = dataclasses.replace(rows, weights=weights)
        else:
            needed, cause, fields = {"min", "max"}, "needs min, max or both", ("min", "max")
            rows = dataclasses.replace(rows, soft=values.soft((*key, "soft"), table.soft, names))
        if not needed & table.model_fields_set:
            self._problems.add(key, cause)
        signals = {field: constant(size, NO_BOUND.get(field, 0.0)) for field in fields}
        for field in fields:
            if (value := getattr(table, field)) is not None:
                signals[field] = row_series(values, (*key, field), value, signals[field], rows)
        return dataclasses.replace(rows, signals=signals)
