"""A simulated plant from a co-simulation FMU, through FMPy."""

import base64
import difflib
import math
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from plant_sim._driver import library
from plant_sim._plant import Floats, Noise, Signals, SimulatedPlant

Ids = Mapping[str, Sequence[str]]
REALS = ("Real", "Float32", "Float64")


class FmuPlant(SimulatedPlant):
    """The three tables name the FMU's variables, by subsystem. `start` has values for its parameters.

    The FMU knows nothing of unplugging: the inputs of an absent subsystem stay as they are.
    """

    def __init__(
        self,
        file: Path,
        measured: Ids,
        inputs: Ids,
        disturbances: Ids,
        sample_time: float,
        *,
        u_prev: Signals,
        start: Mapping[str, Any],
        max_step: float | None = None,
        noise: Noise | None = None,
        delay: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        fmpy = library("fmpy", "fmu")
        model = self._model = fmpy.read_model_description(str(file), validate=False)
        if model.coSimulation is None or model.fmiVersion == "1.0":
            raise ValueError(f"{file.name} must be exported for co-simulation, with FMI 2 or 3")
        if fmpy.platform not in (platforms := fmpy.supported_platforms(str(file))):
            raise ValueError(f"{file.name} has no binary for {fmpy.platform}, only {', '.join(platforms)}")
        self._third = not model.fmiVersion.startswith("2")
        self._variables = {variable.name: variable for variable in model.modelVariables}
        self._measured, self._inputs, self._disturbances = measured, inputs, disturbances
        self._check_names(start)
        longest = max_step or float(getattr(model.defaultExperiment, "stepSize", None) or sample_time)
        self._sample_time, self._parts = sample_time, max(math.ceil(sample_time / longest - 1e-9), 1)
        with ExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="fmu-"))
            fmpy.extract(str(file), folder)
            fmu = self._fmu = fmpy.instantiate_fmu(folder, model, "CoSimulation")
            stack.callback(fmu.freeInstance)
            for name, value in start.items():
                self._set(name, value)
            if not self._third:
                fmu.setupExperiment(startTime=0.0)
            fmu.enterInitializationMode()
            self._drive(inputs, u_prev)
            fmu.exitInitializationMode()
            super().__init__(self._outputs(), noise, delay, None, None)
            self._open = stack.pop_all()

    def snapshot(self) -> dict[str, Any]:
        can = self._model.coSimulation
        if not (can.canGetAndSetFMUstate and can.canSerializeFMUstate):
            raise NotImplementedError("the FMU cannot save its state, so it would start over at a restart")
        state = self._with_state("get")()
        try:
            saved = self._with_state("serialize")(state)
        finally:
            self._with_state("free")(state)
        return super().snapshot() | {"fmu": base64.b64encode(saved).decode(), "guid": self._model.guid}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        # Another model's bytes could crash this one's code, so it starts over.
        if snapshot.get("guid") != self._model.guid:
            return
        load = self._with_state("deserialize" if self._third else "deSerialize")
        state = load(base64.b64decode(snapshot["fmu"]))
        try:
            self._with_state("set")(state)
        finally:
            self._with_state("free")(state)
        super().restore(snapshot)

    def close(self) -> None:
        fmu, self._fmu = self._fmu, None
        if fmu:
            with self._open, suppress(Exception):  # One that has failed refuses even this.
                fmu.terminate()

    def _advance(self, inputs: Signals, disturbances: Signals, start: float, end: float) -> Signals:
        self._drive(self._inputs, inputs)
        self._drive(self._disturbances, disturbances)
        length = self._sample_time / self._parts
        for part in range(self.step * self._parts, (self.step + 1) * self._parts):
            outcome = self._fmu.doStep(part * length, length)
            if self._third and outcome[1]:
                raise ArithmeticError("the FMU has ended the simulation")
        return self._outputs()

    def _check_names(self, start: Mapping[str, Any]) -> None:
        tables = self._inputs, self._disturbances
        driven = [name for table in tables for names in table.values() for name in names]
        read = [name for names in self._measured.values() for name in names]
        wrong = []
        for name in dict.fromkeys([*read, *driven, *start]):
            if (variable := self._variables.get(name)) is None:
                close = difflib.get_close_matches(name, self._variables, n=1)
                wrong.append(f"the FMU has no variable {name!r}" + "".join(f" (but {c!r})" for c in close))
            elif variable.dimensions:
                wrong.append(f"{name!r} is an array")
            elif name in driven and (variable.causality != "input" or variable.type not in REALS):
                wrong.append(f"{name!r} is not a real-valued input of the FMU")
            elif name in read and variable.type in ("String", "Binary", "Clock"):
                wrong.append(f"{name!r} is not a number")
            elif name in start and (variable.start is None or variable.variability == "constant"):
                wrong.append(f"{name!r} takes no start value")
        if wrong:
            raise ValueError("; ".join(wrong))

    def _with_state(self, verb: str) -> Any:
        return getattr(self._fmu, f"{verb}FMU{'State' if self._third else 'state'}")

    def _access(self, verb: str, name: str) -> tuple[Any, list[int]]:
        variable = self._variables[name]
        kind = ("Int64" if self._third else "Integer") if variable.type == "Enumeration" else variable.type
        return getattr(self._fmu, verb + kind), [variable.valueReference]

    def _set(self, name: str, value: Any) -> None:
        method, reference = self._access("set", name)
        try:
            method(reference, [value])
        except (TypeError, AttributeError):
            raise ValueError(f"{name!r} is a {self._variables[name].type}, and cannot be {value!r}") from None

    def _drive(self, names: Ids, values: Signals) -> None:
        for subsystem, own in values.items():
            if names.get(subsystem):
                for name, value in zip(names[subsystem], own.tolist(), strict=True):
                    self._set(name, value)

    def _outputs(self) -> dict[str, Floats]:
        def get(name: str) -> float:
            method, reference = self._access("get", name)
            return float(method(reference)[0])

        return {subsystem: np.array([get(name) for name in own]) for subsystem, own in self._measured.items()}
