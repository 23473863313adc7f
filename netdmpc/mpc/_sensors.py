"""Which measurements to believe, and which subsystems have been without one for too long."""

from collections.abc import Callable, Mapping
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from netdmpc._arrays import Floats, Indices, spans
from netdmpc.model._project import Project
from netdmpc.model._readout import of_sensors, readings
from netdmpc.model._scenario import Scenario
from netdmpc.model._subsystem import SENSOR_RULES
from netdmpc.mpc._memory import positions

# A sample is absurd if it is this many times all that is known of its signal. It is believed once so many
# have come in a row, unless it is as large as the marks that devices use for "no value".
ABSURD, PERSISTS, NO_VALUE = 20.0, 3, 1e30
# With no bound on its side a signal has little to go by, so a smaller sample is never absurd.
LEAST_ABSURD = 500.0
# So many times is enough if the sample is also that far beyond a band between two bounds, in its widths.
SUSPECT = 5.0
# A first sample confirms x0 if it is within this share of it.
CONFIRMS = 0.05
MOST_TOLD = 20

# A subsystem -> what its sensors were expected to show; NaN where nothing was.
Expected = Callable[[str], Floats]


def expected(scenario: Scenario, name: str, x: Floats | None) -> Floats:
    """Roughly what a subsystem's sensors show at this state: without the part of its neighbours."""
    parts = scenario.project.subsystems
    return readings(parts, {name: np.nan * parts[name].x0 if x is None else x})[name]


def told(faults: Mapping[str, Mapping[str, str]], but: str = "") -> list[str]:
    lines = (
        f"{name}: {signal!r} {cause}"
        for name, own in faults.items()
        for signal, cause in own.items()
        if cause != but
    )
    return list(islice(lines, MOST_TOLD))


class Sensors:
    """The arrays have an entry for each sensor of the project. Only what is plugged in is screened.

    With `trusting`, a first sample is believed where its subsystem has no bound to judge it by.
    """

    def __init__(self, scenario: Scenario, trusting: bool) -> None:
        self._scenario, self._trusting = scenario, trusting
        # The largest sample that was not absurd, the last one that was believed, and the last of all.
        self._seen, self._good, self._last = np.zeros((3, 0))
        # Steps in a row: without a good sample, with an absurd one, and with the same one.
        self._bad, self._absurd, self._same = np.zeros((3, 0))
        self._first = np.zeros(0, bool)
        # Subsystem -> signal -> what is wrong with it now.
        self.faults: dict[str, dict[str, str]] = {}
        # Those of them that have never been measured whole, and those that have waited for too long.
        self.unmeasured: set[str] = set()
        self.blind: dict[str, str] = {}
        self.extend(scenario.base)

    def extend(self, project: Project) -> None:
        """Newcomers are last in a project."""
        parts, known = project.subsystems, len(self._seen)
        self._span = spans({name: len(part.measured) for name, part in parts.items()})
        self._owners = [name for name, part in parts.items() for _ in part.measured]
        start = readings(parts, {name: part.x0 for name, part in parts.items()})
        self._start = np.concatenate(list(start.values()))
        new = np.abs(self._start[known:])
        self._seen, self._first = np.append(self._seen, new), np.append(self._first, new >= 0)
        self._good, self._last = (np.append(a, np.nan * new) for a in (self._good, self._last))
        self._bad, self._absurd, self._same = (
            np.append(a, 0 * new) for a in (self._bad, self._absurd, self._same)
        )
        defaults = SENSOR_RULES | {"missing_steps": project.horizon}
        self._rules = {key: np.full(len(self._seen), float(value)) for key, value in defaults.items()}
        for name, part in parts.items():
            for key, values in part.sensors.items():
                self._rules[key][self._span[name]] = values
        self._ruled = any(part.sensors.keys() - {"missing_steps"} for part in parts.values())
        self._absent: frozenset[str] | None = None
        self._calm = False

    def start_over(self) -> None:
        """The next samples have nothing to do with the earlier ones."""
        self._first[:], self._calm = True, False

    def screen(self, measured: Floats, foreseen: Expected) -> Floats:
        """The samples of the subsystems that are plugged in, with NaN for those that are not believed."""
        if self._absent is not self._scenario.absent:
            self._absent, self._calm = self._scenario.absent, False
            self._at = positions(self._span[name] for name in self._scenario.own)
        at, size = self._at, np.abs(measured)
        some = len(at) < len(self._seen)
        seen = self._seen[at] if some else self._seen
        if self._calm and np.count_nonzero(size <= SUSPECT * seen) == len(size):
            self._seen[at if some else slice(None)] = np.maximum(seen, size)
            return measured
        with np.errstate(invalid="ignore", over="ignore"):
            return self._judge(at, measured, foreseen)

    def _judge(self, at: Indices, measured: Floats, foreseen: Expected) -> Floats:
        rule, size = {key: values[at] for key, values in self._rules.items()}, np.abs(measured)
        missing = ~np.isfinite(measured)
        outside = (measured < rule["min"]) | (measured > rule["max"])
        absurd = ~missing & ~outside & (size > SUSPECT * self._seen[at])
        # A range that the user gives is what tells the possible from the absurd.
        absurd &= ~np.isfinite(np.where(measured < 0, rule["min"], rule["max"]))
        for name in dict.fromkeys(self._owners[k] for k in at[absurd]):
            own = slice(*np.searchsorted(at, [self._span[name].start, self._span[name].stop]))
            absurd[own] &= size[own] > self._limit(name, measured[own], foreseen(name))
        again = absurd & (size <= ABSURD * np.abs(self._last[at])) & (self._absurd[at] > 0)
        self._absurd[at] = absurd + again * self._absurd[at]
        # One that has been believed is the yardstick for the next, but not for good.
        believed = (self._absurd[at] >= PERSISTS) | (size <= 2 * np.abs(self._good[at]))
        self._same[at] = (self._same[at] + 1) * (measured == self._last[at])
        causes: dict[str, NDArray[np.bool_]] = {
            "is missing": missing,
            "is outside the range of its sensor": outside,
            "is absurd": absurd & (~believed | (size >= NO_VALUE)),
            "has jumped": np.abs(measured - self._good[at]) > rule["max_jump"] * (self._bad[at] + 1),
            "is stuck": self._same[at] >= rule["stuck_steps"],
        }
        bad = np.any(list(causes.values()), axis=0)
        self._last[at], self._bad[at] = measured, (self._bad[at] + 1) * bad
        self._good[at[~bad]], self._first[at[~bad]] = measured[~bad], False
        usual = ~bad & ~absurd & (size < NO_VALUE)
        self._seen[at[usual]] = np.maximum(self._seen[at[usual]], size[usual])
        self._calm = not (self._ruled or bad.any() or absurd.any())
        self._name_faults(at, np.flatnonzero(bad), causes)
        if self.unmeasured and self._bad[at].sum() == 1 == (absurd & bad).sum() < len(at):
            # One wild sample at the very start: x0 stands in for it, if all other sensors bear x0 out.
            confirmed = np.isclose(measured, self._start[at], rtol=CONFIRMS, atol=1e-9)[~bad].all()
            self.unmeasured = set() if confirmed else self.unmeasured
        return np.where(bad, np.nan, measured)

    def _name_faults(self, at: Indices, bad: Indices, causes: dict[str, NDArray[np.bool_]]) -> None:
        self.faults, self.unmeasured, self.blind = {}, set(), {}
        for k in bad:
            index, name = at[k], self._owners[at[k]]
            signal = self._scenario.project.subsystems[name].measured[index - self._span[name].start]
            cause = next(cause for cause, found in causes.items() if found[k])
            self.faults.setdefault(name, {})[signal] = cause
            if self._bad[index] > self._rules["missing_steps"][index]:
                self.blind.setdefault(name, f"{signal!r} {cause}")
            # A sensor that may be missing for ever need not have been there at first.
            if np.isnan(self._good[index]) and np.isfinite(self._rules["missing_steps"][index]):
                self.unmeasured.add(name)

    def _limit(self, name: str, samples: Floats, foreseen: Floats) -> Floats:
        """The largest size that is not absurd, on the side of each sample."""
        part, step, own = self._scenario.project.subsystems[name], self._scenario.step, self._span[name]
        low, high, target = (
            of_sensors(part, *(self._scenario.signal(name, f"{kind}_{key}").at(step) for kind in "xy"))
            for key in ("min", "max", "ref")
        )
        # A prediction from an absurd sample vouches for nothing.
        known = np.abs([low, high, target, np.where(self._absurd[own] > 0, 0.0, foreseen), self._seen[own]])
        size = np.where(np.isfinite(known), known, 0.0).max(axis=0)
        bounded = np.isfinite(np.where(samples < 0, low, high)) & (size > 0)
        if self._trusting and not np.isfinite([low, high]).any():
            size[self._first[own]] = np.inf
        limit = np.minimum(ABSURD * size, np.maximum(SUSPECT * size, size + ABSURD * (high - low)))
        return np.maximum(limit, np.where(bounded, 0.0, LEAST_ABSURD))
