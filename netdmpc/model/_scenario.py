"""What holds at the current step: who is connected, and each target, disturbance and bound."""

from collections.abc import Mapping

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._errors import InputError
from netdmpc._problems import Problems
from netdmpc.model._bounds import check_bounds
from netdmpc.model._project import Project
from netdmpc.model._series import Series
from netdmpc.model._subsystem import Event


class Scenario:
    def __init__(self, project: Project) -> None:
        self.project = project
        self.step = 0
        self.absent = frozenset(name for name, part in project.subsystems.items() if not part.connected)
        # What differs from the project, by subsystem. A change replaces the inner table, so that
        # readers can tell by identity.
        self.overrides: dict[str, Mapping[str, Series]] = {}
        self.revision = 0
        self._next_event = 0

    def __copy__(self) -> "Scenario":
        twin = object.__new__(Scenario)
        vars(twin).update(vars(self), overrides=dict(self.overrides))
        return twin

    @property
    def present(self) -> list[str]:
        return [name for name in self.project.subsystems if name not in self.absent]

    def signal(self, name: str, key: str) -> Series:
        return self.overrides.get(name, {}).get(key) or self.project.subsystems[name].signals[key]

    def input_limits(self, name: str) -> Floats:
        step = self.step + self.project.control.delay_compensation
        return np.array([self.signal(name, key).at(step) for key in ("u_min", "u_max", "du_min", "du_max")])

    def advance(self, step: int) -> tuple[list[Event], list[str]]:
        """Go to `step`. Returns the events that took effect, and why any others could not."""
        self.step, applied, refused = step, [], []
        due = []
        schedule = self.project.events
        while self._next_event < len(schedule) and schedule[self._next_event].step <= step:
            due.append(schedule[self._next_event])
            self._next_event += 1
        for name in dict.fromkeys(event.subsystem for event in due if event.action == "set"):
            # Together, since one event may move a lower bound and the next its upper bound.
            events = [event for event in due if event.subsystem == name and event.action == "set"]
            try:
                self._set(name, {k: Series(s.rows, e.step) for e in events for k, s in e.values.items()})
                applied += events
            except InputError as error:
                refused.append(str(error))
        for event in due:
            # An operator may have been there first.
            if event.action != "set" and (event.subsystem in self.absent) == (event.action == "plug"):
                self.absent ^= {event.subsystem}
                applied.append(event)
        return applied, refused

    def set(self, name: str, signals: Mapping[str, Series]) -> Event:
        """Change targets, disturbance or bounds from this step on, or raise and change nothing."""
        self._set(name, {key: Series(series.rows, self.step) for key, series in signals.items()})
        return Event(self.step, name, "set", signals)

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
        self.project = project

    def override(self, name: str, signals: Mapping[str, Series]) -> None:
        self.overrides[name] = signals
        self.revision += 1

    def _set(self, name: str, signals: Mapping[str, Series]) -> None:
        subsystem, problems = self.project.subsystems[name], Problems()
        changed = {**self.overrides.get(name, {}), **signals}
        check_bounds(subsystem, {**subsystem.signals, **changed}, self.step, problems, (name,))
        problems.check()
        self.override(name, changed)
