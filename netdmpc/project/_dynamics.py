"""A subsystem's own dynamics and the names of its signals: from matrices, an object or transfer functions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._errors import no_such
from netdmpc._problems import Invalid, Key
from netdmpc.model._transfer import Realisation, Transfer, realise
from netdmpc.project import _numbers, _systems
from netdmpc.project._limits import MAX_DELAY_STEPS, MAX_FACTOR_ENTRIES, MAX_ORDER, MAX_SIGNALS
from netdmpc.project._schema import ProjectTable, SubsystemTable, TransferTable
from netdmpc.project._values import Values, zeros

# Without one of these, a state-space object stands for A and B alone, as it did before there were outputs.
OUTPUT_KEYS = {"outputs", "y_op", "Qy", "y_ref", "y_min", "y_max", "y_soft", "measured", "estimator"}
STATE_KEYS = {"A", "B", "E", "C", "system", "states", "x_op", "x_ref", "x_min", "x_max", "xf_min", "xf_max"}
STATE_KEYS |= {"x_soft", "Q"}


class Dynamics(NamedTuple):
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    outputs: tuple[str, ...]
    A: Floats
    B: Floats
    E: Floats
    C: Floats
    transfer: Realisation | None


def _numbered(prefix: str, size: int) -> list[str]:
    return [f"{prefix}{k + 1}" for k in range(size)]


class DynamicsReader:
    def __init__(self, project: ProjectTable, values: Values) -> None:
        self._project, self._values, self._problems = project, values, values.problems

    def read(self, name: str, table: SubsystemTable) -> Dynamics | None:
        key, problems, before = ("subsystems", name), self._problems, len(self._problems.lines)
        system, found = table.system, None
        if table.transfer is not None:
            transfers = [self._transfer((*key, "transfer", k), name, t) for k, t in enumerate(table.transfer)]
            found = self._realised(key, table, [t for t in transfers if t], table.inputs, table.outputs)
        elif _systems.is_transfer_function(system) and not getattr(system, "dt", None):
            with problems.at(*key, "system"):
                found = self._from_object(name, table)
        else:
            found = self._matrices(key, table)
        if found is None or len(problems.lines) > before:
            return None
        sizes = [len(names) for names in found[:4]]
        if max(sizes) > MAX_SIGNALS:
            problems.add(
                key, f"has more than the limit of {MAX_SIGNALS} states, inputs, disturbances or outputs"
            )
        elif self._project.horizon * sum(sizes[:2]) ** 2 > MAX_FACTOR_ENTRIES and not table.remote:
            problems.add(
                key, f"horizon × (states + inputs)² is past the limit of {MAX_FACTOR_ENTRIES:,}; split it"
            )
        # Released projects may name a disturbance like a state.
        signals = found.states + found.inputs + found.outputs + found.disturbances * bool(found.transfer)
        if len(set(signals)) < len(signals):
            twice = next(signal for signal in signals if signals.count(signal) > 1)
            problems.add(key, f"the signal name {twice!r} is used twice")
        return found

    def _matrices(self, key: Key, table: SubsystemTable) -> Dynamics | None:
        problems, matrix = self._problems, self._values.matrix
        if table.system is None and table.remote and table.states:
            names = [tuple(n or ()) for n in (table.states, table.inputs, table.disturbances, table.outputs)]
            n, m, d, p = (min(len(signals), MAX_SIGNALS) for signals in names)
            return Dynamics(*names, zeros(n, n), zeros(n, m), zeros(n, d), zeros(p, n), None)  # type: ignore[call-arg, arg-type]
        given = table.A, table.B, table.C
        if table.system is not None:
            given = None, None, None
            with problems.at(*key, "system"):
                given = self._state_space(table)
        elif table.A is None:
            problems.add((*key, "A"), "is required")

        def axis(names: Sequence[str] | None, size: int | None) -> Any:
            # A wrong number of names is told as that, and not as a wrong shape.
            return names if names is not None and size in (None, len(names)) else size

        def size_of(value: Any, which: int) -> int | None:
            shape = np.shape(value) if hasattr(value, "iloc") else ()
            return shape[which] if len(shape) == 2 else None

        def labelled(value: Any, names: Sequence[str] | None, which: int) -> Any:
            return (
                axis(names, size_of(value, which))
                if isinstance(value, dict) or size_of(value, which)
                else None
            )

        a = matrix((*key, "A"), given[0], None, *(labelled(given[0], table.states, k) for k in (0, 1)))
        if a is None:
            return None
        n = len(a)
        if a.shape != (n, n) or n == 0:
            problems.add((*key, "A"), f"is {_numbers.describe(a.shape)}, but must be square and not empty")
            return None
        states = axis(table.states, n)
        b = matrix((*key, "B"), given[1], zeros(n, 0), states, labelled(given[1], table.inputs, 1))
        e = matrix((*key, "E"), table.E, zeros(n, 0), states, labelled(table.E, table.disturbances, 1))
        c = matrix((*key, "C"), given[2], None, labelled(given[2], table.outputs, 0), states)
        if c is None:
            if not table.outputs and any(link.C is not None for link in table.links.values()):
                problems.add((*key, "outputs"), "is required where only the links have a C")
            c = zeros(len(table.outputs or ()) * any(k.C is not None for k in table.links.values()), n)
        fields = ("states", "x", n), ("inputs", "u", b.shape[1]), ("disturbances", "d", e.shape[1])
        names = [self._names(key, table, *field) for field in (*fields, ("outputs", "y", len(c)))]
        return Dynamics(*names, a, b, e, c, None)  # type: ignore[call-arg, arg-type]

    def _state_space(self, table: SubsystemTable) -> tuple[Any, Any, Any]:
        timing = self._project.time, self._project.sample_time
        if table.A is not None or table.B is not None:
            raise Invalid("give either system, or A and B")
        if _systems.is_transfer_function(table.system):
            return _systems.discrete_matrices(table.system, *timing)
        a, b = _systems.state_space(table.system, *timing)
        brings = table.C is None and OUTPUT_KEYS & table.model_fields_set
        return a, b, _systems.output_matrix(table.system) if brings else table.C

    def _names(self, key: Key, table: SubsystemTable, field: str, prefix: str, size: int) -> tuple[str, ...]:
        given = getattr(table, field)
        if given is not None and len(given) != size:
            self._problems.add((*key, field), f"has {len(given)} names, but the matrices have {size}")
        return tuple(given or _numbered(prefix, size))

    def _from_object(self, name: str, table: SubsystemTable) -> Dynamics | None:
        """Its last columns are the disturbances, if the subsystem names any."""
        found, known = list(_systems.polynomials(table.system)), table.disturbances or []
        rows, columns = found[-1][0] + 1, found[-1][1] + 1
        outputs = table.outputs or _numbered("y", rows)
        inputs = table.inputs or _numbered("u", columns - len(known))
        if (len(outputs), len(inputs + known)) != (rows, columns):
            raise Invalid(f"has {rows} outputs and {columns} inputs, and the subsystem names other numbers")
        transfers = [
            Transfer(outputs[row], name, (inputs + known)[column], *_proper(num, den), 0.0)
            for row, column, num, den in found
            if num.any()
        ]
        return self._realised(("subsystems", name), table, transfers, inputs, outputs)

    def _transfer(self, key: Key, name: str, table: TransferTable) -> Transfer | None:
        with self._problems.at(*key):
            if table.gain is not None and table.num is None and table.den is None:
                num, den = np.array([table.gain]), np.array([table.time_constant or 0.0, 1.0])
            elif (
                table.gain is None and table.time_constant is None and table.num is not None is not table.den
            ):
                num, den = (self._polynomial((*key, k), getattr(table, k)) for k in ("num", "den"))
            else:
                raise Invalid("needs either gain and time_constant, or num and den")
            if table.delay > MAX_DELAY_STEPS * self._project.sample_time:
                self._problems.add((*key, "delay"), f"is past the limit of {MAX_DELAY_STEPS:,} steps")
            return Transfer(table.output, table.source or name, table.input, *_proper(num, den), table.delay)
        return None

    def _polynomial(self, key: Key, value: Any) -> Floats:
        with self._problems.at(*key):
            values = _numbers.array(value, self._problems.folder)
            if not 0 < values.size == max(values.shape, default=1) <= MAX_ORDER + 1:
                raise Invalid(f"must be a list of 1 to {MAX_ORDER + 1} numbers, the highest power first")
            return values.ravel()
        return np.ones(1)

    def _realised(
        self,
        key: Key,
        table: SubsystemTable,
        transfers: list[Transfer],
        inputs: Sequence[str] | None,
        outputs: Sequence[str] | None,
    ) -> Dynamics | None:
        problems, before = self._problems, len(self._problems.lines)
        allowed = {"system"} if table.transfer is None else set()
        for field in sorted((STATE_KEYS - allowed) & table.model_fields_set):
            # A weight of zero says the same as none.
            if field != "Q" or np.any(table.Q):
                problems.add((*key, field), "does not go with transfer functions; use the keys for y")
        if not outputs:
            problems.add((*key, "outputs"), "is required with transfer functions")
            return None
        for k, entry in enumerate(table.transfer or ()):
            if entry.output not in outputs:
                problems.add((*key, "transfer", k, "output"), no_such("output", entry.output, outputs))
        if len(problems.lines) > before:
            return None
        if sum(len(transfer.den) for transfer in transfers) > 2 * MAX_SIGNALS:
            problems.add((*key, "transfer"), f"needs more than the limit of {MAX_SIGNALS} states")
            return None
        with np.errstate(all="ignore"):
            found = realise(transfers, outputs, self._project.sample_time)
        if not all(np.isfinite(values).all() for values in (found.A, *(p.column for p in found.paths))):
            problems.add(
                (*key, "transfer"), "has time constants that are out of all proportion to sample_time"
            )
            return None
        n, inputs, known = len(found.A), tuple(inputs or ()), tuple(table.disturbances or ())
        # They must not take a name that the user has given to a signal.
        states = tuple(f"{name} (state)" for name in _numbered("x", n))
        matrices = (zeros(n, width) for width in (n, len(inputs), len(known)))
        return Dynamics(states, inputs, known, tuple(outputs), *matrices, found.C, found)  # type: ignore[call-arg, arg-type]


def _proper(num: Floats, den: Floats) -> tuple[Floats, Floats]:
    num, den = np.trim_zeros(num, "f"), np.trim_zeros(den, "f")
    if not len(den):
        raise Invalid("has a denominator of zero")
    if len(num) > len(den):
        raise Invalid("has a numerator of higher degree than its denominator; add a small lag")
    num = num if len(num) else np.zeros(1)
    # An integrator that cancels would be a state that nothing moves and nothing shows.
    while len(num) > 1 and num[-1] == den[-1] == 0:
        num, den = num[:-1], den[:-1]
    return num, den
