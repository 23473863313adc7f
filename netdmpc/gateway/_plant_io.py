"""Reading and writing a plant that may fail in any way."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._problems import Invalid
from netdmpc.model._project import Project
from netdmpc.net._codec import pack, unpack
from netdmpc.project._labels import reading
from plant_sim import Plant, WriteError

Signals = Mapping[str, Floats]


def _values(value: Any, names: Sequence[str]) -> Floats:
    """A plant's array may have any shape."""
    if type(value) is np.ndarray and value.dtype == np.float64 and value.size == len(names):
        return value.flatten()
    return reading(value.ravel() if isinstance(value, np.ndarray) else value, names)


class PlantIo:
    """`trouble(event, detail)` is told of each failure, and with no detail of each success."""

    def __init__(self, plant: Plant, simulated: bool, trouble: Callable[[str, str], None]) -> None:
        self.plant, self.simulated, self._trouble = plant, simulated, trouble
        self._reads_back = hasattr(plant, "applied")

    def measure(self, project: Project, names: Sequence[str]) -> tuple[dict[str, Floats], list[str]]:
        """NaN for what is missing, and what went wrong."""
        return self._read("measure", {name: project.subsystems[name].measured for name in names})

    def applied(self, project: Project, names: Sequence[str]) -> dict[str, Floats]:
        """The inputs that are really in force, as far as the plant tells."""
        if not self._reads_back:
            return {}
        found, problems = self._read("applied", {name: project.subsystems[name].inputs for name in names})
        self._trouble("read_back_failed", "; ".join(problems))
        return found

    def apply(
        self, inputs: Signals, disturbances: Signals, passive: Collection[str], shadow: bool
    ) -> set[str]:
        """Returns the subsystems whose inputs were not taken. The `passive` are only to stay as they are.

        A plant that cannot tell its inputs is given those too, since it may take their absence for an unplug.
        """
        if shadow and not self.simulated:
            return set()
        written = [name for name in inputs if not (self._reads_back and name in passive)]
        try:
            self.plant.apply({name: inputs[name].copy() for name in written}, dict(disturbances))
        except Exception as error:  # Whatever the plant does, the next step must come.
            self._trouble("apply_failed", f"{type(error).__name__}: {error}")
            failed = error.subsystems if isinstance(error, WriteError) else written
            return {name for name in written if name in failed and len(inputs[name])}
        self._trouble("apply_failed", "")
        return set()

    def snapshot(self) -> Any:
        try:
            snapshot = getattr(self.plant, "snapshot", lambda: None)()
            if not self.simulated:
                # The broker would refuse the whole record for a snapshot that it cannot read.
                unpack(pack(snapshot))
        except Exception as error:  # It matters only to a restart, so it must not end the run.
            self._trouble("snapshot_failed", f"{type(error).__name__}: {error}")
            return None
        self._trouble("snapshot_failed", "")
        return snapshot

    def restore(self, snapshot: Any) -> None:
        if snapshot is not None:
            getattr(self.plant, "restore", lambda _: None)(snapshot)

    def close(self) -> None:
        getattr(self.plant, "close", lambda: None)()

    def _read(self, method: str, signals: Mapping[str, Sequence[str]]) -> tuple[dict[str, Floats], list[str]]:
        found, problems = {}, []
        try:
            given = dict(getattr(self.plant, method)())
            reasons: Mapping[str, str] = getattr(self.plant, "missing_reasons", dict)()
            problems += [str(reason) for name, reason in reasons.items() if name in signals]
        except Exception as error:  # A failed reading is a missing one.
            given = {}
            problems.append(f"{type(error).__name__}: {error}")
        for name, names in signals.items():
            try:
                found[name] = _values(given.get(name), names)
            except Invalid as error:
                found[name] = np.full(len(names), np.nan)
                problems.append(f"the reading of {name!r} {error}")
        return found, problems
