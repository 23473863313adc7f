"""Parts of a network back to the tables of a project file."""

import json
import math
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._files import replace_file
from netdmpc.model._project import Project
from netdmpc.model._series import Series
from netdmpc.model._subsystem import UNBOUNDED, Coupling, Event, Soft, Subsystem
from netdmpc.project._schema import FORMAT


def _series(series: Series) -> Floats:
    rows: Floats = series.rows[0] if len(series.rows) == 1 else series.rows
    return rows


def _weight(matrix: Floats) -> Floats:
    diagonal = matrix.diagonal()
    return diagonal if np.count_nonzero(matrix) == np.count_nonzero(diagonal) else matrix


def _soft(soft: Soft) -> dict[str, Floats]:
    return {"linear": soft.linear, "quadratic": soft.quadratic}


def subsystem_table(part: Subsystem, remote: bool) -> dict[str, Any]:
    """Only what differs from its default."""
    table: dict[str, Any] = {"remote": True} if remote else {}
    for key, prefix in (("states", "x"), ("inputs", "u"), ("disturbances", "d")):
        names = list(getattr(part, key))
        if names and (remote or names != [f"{prefix}{k + 1}" for k in range(len(names))]):
            table[key] = names
    table |= {key: value for key in ("x_op", "u_op") if (value := getattr(part, key)).any()}
    if not part.connected:
        table["connected"] = False
    if remote:
        return table | ({"from": {name: {} for name in part.links}} if part.links else {})

    table |= {key: value for key in ("A", "B", "E") if (value := getattr(part, key)).size}
    table |= {key: _weight(value) for key in ("Q", "R") if (value := getattr(part, key)).size}
    if part.Qf is None or not np.array_equal(part.Qf, part.Q):
        table["Qf"] = "riccati" if part.Qf is None else _weight(part.Qf)
    if part.R_du.any():
        table["R_du"] = _weight(part.R_du)
    if part.x_soft:
        table["x_soft"] = _soft(part.x_soft)
    for key, default in (("x0", part.x_op), ("u_prev", part.u_op), ("u_safe", None)):
        if (value := getattr(part, key)) is not None and (default is None or (value != default).any()):
            table[key] = value
    defaults = {"x_ref": part.x_op, "u_ref": part.u_op, "disturbance": 0.0} | UNBOUNDED
    for key, series in part.signals.items():
        if (series.rows != defaults[key]).any() or (key == "du_max" and part.rated):
            table[key] = _series(series)
    if part.links:
        table["from"] = {
            name: {key: value for key, value in vars(link).items() if value is not None and value.any()}
            for name, link in part.links.items()
        }
    return table


def coupling_tables(couplings: Iterable[Coupling], own: Collection[str]) -> dict[str, Any]:
    """Rows that name none of `own` keep only their pattern, which the graph needs."""
    tables: dict[str, Any] = {"constraints": {}, "costs": {}}
    for rows in couplings:
        shown = float(any(member in own for member in rows.members))
        table: dict[str, Any] = {
            key: {member: shown * matrix for member, matrix in terms.items()}
            for key, terms in (("x", rows.x), ("u", rows.u))
            if terms
        }
        if rows.table == "costs" and rows.soft:
            table |= {"l1": rows.soft.linear, "target": rows.min} if shown else {"l1": 0}
        elif shown:
            table |= {"min": rows.min, "max": rows.max} | ({"soft": _soft(rows.soft)} if rows.soft else {})
        else:
            table["max"] = math.inf
        tables[rows.table][rows.name] = table
    return tables


def event_table(event: Event) -> dict[str, Any]:
    values = {key: _series(series) for key, series in event.values.items()}
    what = {"set": values} if event.action == "set" else {"action": event.action}
    return {"step": event.step, "subsystem": event.subsystem, **what}


def project_table(project: Project, own: Collection[str] | None = None) -> dict[str, Any]:
    """The project as plain data and arrays; subsystems outside `own` without their models."""
    data: dict[str, Any] = {
        "format": FORMAT,
        "sample_time": project.sample_time,
        "horizon": project.horizon,
        "time": project.time,
    }
    own = project.subsystems.keys() if own is None else own
    tables = {
        "subsystems": {
            name: subsystem_table(subsystem, remote=subsystem.remote or name not in own)
            for name, subsystem in project.subsystems.items()
        },
        **coupling_tables(project.couplings, own),
        "events": [event_table(event) for event in project.events if event.subsystem in own],
        "hosts": {name: host.model_dump(exclude_defaults=True) for name, host in project.hosts.items()},
    }
    for key in ("solver", "control", "plant", "network"):
        tables[key] = getattr(project, key).model_dump(exclude_defaults=True)
    return data | {key: table for key, table in tables.items() if table}


def plain(value: Any, for_json: bool = False) -> Any:
    """Arrays as lists. JSON has no infinity, so there it becomes null."""
    if isinstance(value, np.ndarray):
        finite = not for_json or np.isfinite(value).all()
        return value.tolist() if finite else plain(value.tolist(), for_json)
    if isinstance(value, dict):
        return {key: plain(item, for_json) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, for_json) for item in value]
    return None if for_json and isinstance(value, float) and not math.isfinite(value) else value


def write_document(path: Path, data: dict[str, Any]) -> None:
    if path.suffix.lower() == ".json":
        text = json.dumps(plain(data, for_json=True), ensure_ascii=False, default=str) + "\n"
    else:
        import tomlkit

        text = tomlkit.dumps(plain(data))
    replace_file(path, text.encode())
