"""The oldest format that can hold a project, so that an older release opens all that it understands."""

from collections.abc import Mapping
from typing import Any

import numpy as np

# The keys of format 1.
SIGNALS = {"x_ref", "u_ref", "disturbance"}
SIGNALS |= {f"{kind}_{side}" for kind in ("x", "xf", "u", "du") for side in ("min", "max")}
SUBSYSTEM = SIGNALS | {"A", "B", "E", "states", "inputs", "disturbances", "x_op", "u_op", "Q", "R", "Qf"}
SUBSYSTEM |= {"R_du", "x_soft", "x0", "u_prev", "u_safe", "connected", "remote", "from"}
LINK = {"A", "B", "E", "A_self"}
ROWS = {"x", "u", "min", "max", "soft", "l1", "target"}
SETTINGS = {
    "solver": {"algorithm", "metric", "restart", "tolerance", "max_iterations", "sdp"},
    "control": {"offset_free", "offset_gain", "delay_compensation"},
    "plant": {"type", "seed", "process_noise", "measurement_noise", "delay", "source", "options"}
    | {"endpoint", "signals", "security"},
    "network": {"route", "timeout", "join_timeout", "step_timeout", "deadline", "speed"},
}
PLANTS = {"linear", "quadruple_tank", "ode", "python", "opcua"}
TOP = {"sample_time", "horizon", "time", "subsystems", "constraints", "costs", "events", "hosts", *SETTINGS}


def format_of(data: Mapping[str, Any]) -> int:
    """For tables as they are written."""
    parts, plant = data["subsystems"].values(), data.get("plant", {})
    rows = [table for kind in ("constraints", "costs") for table in data.get(kind, {}).values()]
    changes = [event.get("set", {}) for event in data.get("events", ())]
    series = [table.get(key) for table in (*parts, *changes) for key in SIGNALS]
    series += [table.get(key) for table in rows for key in ("min", "max", "target")]
    first = (
        data.keys() <= TOP
        and all(data.get(key, {}).keys() <= known for key, known in SETTINGS.items())
        and data.get("solver", {}).get("metric") != "tree"
        and plant.get("type", "linear") in PLANTS
        and all(ids.keys() <= {"states", "inputs"} for ids in plant.get("signals", {}).values())
        and all(table.keys() <= SUBSYSTEM for table in parts)
        and all(link.keys() <= LINK for table in parts for link in table.get("from", {}).values())
        and all(table.keys() <= ROWS for table in rows)
        and not any(isinstance(value, dict) for value in series)
        and all(np.ndim(table.get(key)) < 2 for table in rows for key in ("min", "max", "target"))
        and all(change.keys() <= SIGNALS for change in changes)
    )
    return 1 if first else 2
