"""What holds at the current step: who is connected, the models, and each target, price and bound."""

from collections.abc import Mapping

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._errors import InputError
from netdmpc._problems import Key, Problems
from netdmpc.model._bounds import check_bounds
from netdmpc.model._project import Project, placed
from netdmpc.model._series import Series
from netdmpc.model._subsystem import Change, Coupling, Event
from netdmpc.model._tuning import Tuning, retuned


def started(values: Change, step: int) -> Change:
    """With each series beginning at `step`."""
    return {key: v.given_at(step) if isinstance(v, Series) else v for key, v in values.items()}


class Scenario:
    """`project` is `base` with the `tunings` in it."""

    def __init__(self, project: Project) -> None:
        self.base = self.project = project
        self.step = 0
        self.absent = frozenset(name for name, part in project.subsystems.items() if not part.connected)
        # What differs from the project, by subsystem or address. A change replaces the inner table, and
        # for tunings the outer one too, so that readers can tell by identity.
        self.overrides: dict[str, Mapping[str, Series]] = {}
        self.tunings: Mapping[str, Tuning] = {}
        # The inputs that an operator holds; NaN where they are to stay as they are.
        self.manual: Mapping[str, Floats] = {}
        # Whether all inputs are on their way to `u_safe`, before the run ends.
        self.stopping = False
        self.revision = 0
        self._next_event = 0

    def __copy__(self) -> "Scenario":
        twin = object.__new__(Scenario)
        vars(twin).update(vars(self), overrides=dict(self.overrides))
        return twin

    @property
    def present(self) -> list[str]:
        return [name for name in self.project.subsystems if name not in self.absent]

    @property
    def own(self) -> list[str]:
        """Those present whose models this process has."""
        parts = self.project.subsystems
        return [name for name, part in parts.items() if name not in self.absent and not part.remote]

    def signal(self, name: str, key: str) -> Series:
        return self.overrides.get(name, {}).get(key) or self.project.subsystems[name].signals[key]

    def row_signal(self, rows: Coupling, key: str) -> Series:
        # `rows` may be from before the last `anchor`.
        address = rows.address
        return self.overrides.get(address, {}).get(key) or self.project.coupled[address].signals[key]

    def signals(self, address: str) -> dict[str, Series]:
        return {**self.project.table(address).signals, **self.overrides.get(address, {})}

    def stale(self) -> list[str]:
        """The dated series that have run out."""
        tables = (*self.present, *self.project.coupled) if self.project.start is not None else ()
        found = ((address, *entry) for address in tables for entry in self.signals(address).items())
        return [f"{address}.{key}" for address, key, series in found if series.stale(self.step)]

    def input_limits(self, name: str) -> Floats:
        step = self.step + self.project.control.delay_compensation
        return np.array([self.signal(name, key).at(step) for key in ("u_min", "u_max", "du_min", "du_max")])

    def advance(self, step: int) -> tuple[list[Event], list[str]]:
        """Go to `step`. Returns the events that took effect, and why any others could not."""
        self.step, due = step, []
        schedule = self.project.events
        while self._next_event < len(schedule) and schedule[self._next_event].step <= step:
            due.append(schedule[self._next_event])
            self._next_event += 1
        if not due:
            return [], []
        applied, refused = [], []
        for name in dict.fromkeys(event.subsystem for event in due if event.action == "set"):
            # Together, since one event may move a lower bound and the next its upper bound.
            events = [event for event in due if event.subsystem == name and event.action == "set"]
            try:
                self._set(name, {k: v for e in events for k, v in started(e.values, e.step).items()})
                applied += events
            except InputError as error:
                refused.append(str(error))
        for event in due:
            # An operator may have been there first.
            if event.action != "set" and (event.subsystem in self.absent) == (event.action == "plug"):
                self.absent ^= {event.subsystem}
                applied.append(event)
        return applied, refused

    def set(self, address: str, values: Change) -> Event:
        """Change these from this step on, or raise and change nothing."""
        self._set(address, started(values, self.step))
        return Event(self.step, address, "set", values)

    def connect(self, name: str, plugged: bool) -> Event:
        self.project.subsystem(name)
        if (name not in self.absent) == plugged:
            raise InputError(
                f"{name!r} is already {'connected: the name is in use' if plugged else 'absent'}"
            )
        self.absent ^= {name}
        return Event(self.step, name, "plug" if plugged else "unplug", {})

    def extend(self, project: Project) -> None:
        """Take on a project with further subsystems, which start absent."""
        self.absent |= project.subsystems.keys() - self.project.subsystems.keys()
        origin = project.start if self.base.start is None else self.base.start
        self.base = project
        self.retune(self.tunings)
        if origin is not None:
            self._move(origin)

    def anchor(self, origin: float) -> None:
        """Put step 0 at this Unix time."""
        if origin != self.base.start:
            self._move(origin)

    def _move(self, origin: float) -> None:
        self.base = self.base.anchored(origin)
        self.retune(self.tunings)
        self.overrides = {at: placed(table, self.base.calendar) for at, table in self.overrides.items()}
        self.revision += 1

    def override(self, address: str, signals: Mapping[str, Series]) -> None:
        self.overrides[address] = signals
        self.revision += 1

    def retune(self, tunings: Mapping[str, Tuning]) -> None:
        self.project, self.tunings = retuned(self.base, tunings), tunings

    def change(self, address: str, values: Change) -> None:
        """Unchecked. Each series has its start."""
        values = dict(values)
        if isinstance(held := values.pop("manual", None), np.ndarray):
            self.manual = {name: u for name, u in {**self.manual, address: held}.items() if len(u)}
        if signals := {key: value for key, value in values.items() if isinstance(value, Series)}:
            self.override(address, {**self.overrides.get(address, {}), **signals})
        if tuning := {key: value for key, value in values.items() if not isinstance(value, Series)}:
            self.project = retuned(self.project, {address: tuning})
            self.tunings = {**self.tunings, address: {**self.tunings.get(address, {}), **tuning}}

    def check(self, address: str, problems: Problems, key: Key) -> None:
        check_bounds(self.project.table(address), self.signals(address), self.step, problems, key)
        if address in self.tunings and address in self.project.subsystems:
            self.project.check_dynamics(address, self.present, problems, key)

    def _set(self, address: str, values: Change) -> None:
        trial, problems = self.__copy__(), Problems()
        trial.change(address, values)
        trial.check(address, problems, (address,))
        problems.check()
        vars(self).update(vars(trial))
