"""Subsystems whose inputs are not the controller's to choose. Their neighbours plan around them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._status import Status
from netdmpc.model._bounds import paced
from netdmpc.model._scenario import Scenario
from netdmpc.mpc._sensors import Sensors


class Hold(NamedTuple):
    status: Status
    # A row for each step of the horizon.
    inputs: Floats
    # Whether all inputs are just to stay where they are.
    passive: bool


def holds(scenario: Scenario, sensors: Sensors, applied: Callable[[str], Floats]) -> dict[str, Hold]:
    """An operator's word goes before a sensor's fault, and the way to a stop before both."""
    if not (sensors.faults or scenario.manual or scenario.stopping):
        return {}
    project, found = scenario.project, {}
    reasons = dict.fromkeys(sensors.unmeasured, Status.UNMEASURED) | dict.fromkeys(
        sensors.blind, Status.SAFE_INPUT
    )
    reasons |= dict.fromkeys(scenario.manual, Status.MANUAL)
    reasons |= dict.fromkeys(scenario.present if scenario.stopping else (), Status.STOPPING)
    for name, status in reasons.items():
        part = project.subsystems[name]
        if name not in scenario.absent and part.inputs and not part.remote:
            target = {Status.MANUAL: scenario.manual.get(name), Status.UNMEASURED: None}.get(
                status, part.u_safe
            )
            rows = np.full((project.horizon, len(part.inputs)), np.nan if target is None else target)
            inputs = paced(rows, applied(name), scenario.input_limits(name))
            found[name] = Hold(status, inputs, bool(np.isnan(rows).all()))
    return found
