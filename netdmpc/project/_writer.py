"""Parts of a network back to the tables of a project file."""

import json
import math
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._files import replace_file
from netdmpc.model._project import Project
from netdmpc.model._readout import operating_outputs
from netdmpc.model._series import Series
from netdmpc.model._subsystem import UNBOUNDED, Change, Coupling, Event, Soft, Subsystem
from netdmpc.model._transfer import Transfer
from netdmpc.model._tuning import OPTIONAL
from netdmpc.project._inline import inline, stamp
from netdmpc.project._versions import format_of


def _weight(matrix: Floats) -> Floats:
    diagonal = matrix.diagonal()
    return diagonal if np.count_nonzero(matrix) == np.count_nonzero(diagonal) else matrix


def _soft(soft: Soft) -> dict[str, Floats]:
    return {"linear": soft.linear, "quadratic": soft.quadratic}


def _transfer(transfer: Transfer, name: str) -> dict[str, Any]:
    table = {"output": transfer.output, "input": transfer.input, "num": transfer.num, "den": transfer.den}
    table |= {"from": transfer.source} if transfer.source != name else {}
    return table | ({"delay": transfer.delay} if transfer.delay else {})


def _public(part: Subsystem, remote: bool) -> dict[str, Any]:
    """What every process must know of a subsystem."""
    table: dict[str, Any] = {"remote": True} if remote else {}
    for key, prefix in (("states", "x"), ("inputs", "u"), ("disturbances", "d"), ("outputs", "")):
        names = list(getattr(part, key))
        if names and (remote or part.transfer or names != [f"{prefix}{k + 1}" for k in range(len(names))]):
            table[key] = names
    if part.transfer and not remote:
        del table["states"]
    if part.measured != (part.outputs or part.states):
        table["measured"] = list(part.measured)
    if part.estimator and set(part.measured) >= set(part.states):
        table["estimator"] = {}
    table |= {key: value for key in ("x_op", "u_op", "input_delay") if (value := getattr(part, key)).any()}
    return table | ({} if part.connected else {"connected": False})


def _model(part: Subsystem) -> dict[str, Any]:
    if part.transfer:
        return {"transfer": [_transfer(path.transfer, part.name) for path in part.transfer.paths]}
    table = {key: value for key in "ABEC" if (value := getattr(part, key)).size}
    return table | {"Q": _weight(part.Q)}


def subsystem_table(parts: Mapping[str, Subsystem], name: str, remote: bool) -> dict[str, Any]:
    """Only what differs from its default."""
    part = parts[name]
    table = _public(part, remote)
    if remote:
        return table | ({"from": {name: {} for name in part.links}} if part.links else {})

    table |= _model(part) | ({"R": _weight(part.R)} if part.inputs else {})
    if part.Qf is not part.Q:
        table["Qf"] = "riccati" if part.Qf is None else _weight(part.Qf)
    table |= {key: _weight(value) for key in ("R_du", "Qy") if (value := getattr(part, key)).any()}
    table |= {key: _soft(soft) for key in ("x_soft", "y_soft") if (soft := getattr(part, key))}
    if part.sensors:
        table["sensors"] = dict(part.sensors)
    if part.move_blocks:
        table["move_blocks"] = list(part.move_blocks)
    levels = vars(part.estimator).items() if part.estimator else ()
    if noise := {f"{kind}_noise": level for kind, level in levels if level is not None}:
        table["estimator"] = noise
    for key, default in (("y_op", None), ("x0", part.x_op), ("u_prev", part.u_op), ("u_safe", None)):
        if (value := getattr(part, key)) is not None and (default is None or (value != default).any()):
            table[key] = value
    defaults: dict[str, Any] = {"x_ref": part.x_op, "u_ref": part.u_op, **UNBOUNDED}
    defaults["y_ref"] = operating_outputs(parts, name) if part.outputs else 0.0
    for key, series in part.signals.items():
        if (series.rows != defaults.get(key, 0.0)).any() or (key == "du_max" and part.rated):
            table[key] = inline(series)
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
        if not shown:
            table |= {"l1": 0} if rows.table == "costs" else {"max": math.inf}
        else:
            table |= {key: value for key, value in rows.weights.items() if key == "l1" or value.any()}
            table |= {key: inline(s) for key, s in rows.signals.items() if key != "price" or s.rows.any()}
            table |= {"soft": _soft(rows.soft)} if rows.soft else {}
        tables[rows.table][rows.name] = table
    return tables


def change_table(change: Change) -> dict[str, Any]:
    """As the `set` of an event."""
    table: dict[str, Any] = {}
    for key, value in change.items():
        kind, _, rest = key.partition(".")
        if isinstance(value, Series):
            table[key] = inline(value)
        elif key == "manual":
            held = [None if math.isnan(entry) else entry for entry in value.tolist()]
            table[key] = held if any(entry is not None for entry in held) else bool(held)
        elif kind == "from":
            other, _, field = rest.rpartition(".")
            table.setdefault(kind, {}).setdefault(other, {})[field] = value
        elif rest:
            table.setdefault(kind, {})[rest] = value
        elif key in OPTIONAL and not value.size:
            table[key] = "riccati" if key == "Qf" else None
        else:
            table[key] = _soft(Soft(*value)) if key.endswith("soft") else value
    return table


def event_table(event: Event) -> dict[str, Any]:
    what = {"set": change_table(event.values)} if event.action == "set" else {"action": event.action}
    return {"step": event.step, "subsystem": event.subsystem, **what}


def project_table(project: Project, own: Collection[str] | None = None) -> dict[str, Any]:
    """The project as plain data and arrays; subsystems outside `own` without their models."""
    data: dict[str, Any] = {
        "sample_time": project.sample_time,
        "horizon": project.horizon,
        "time": project.time,
    }
    if project.start is not None:
        data["start"] = stamp(project.start)
    if project.timezone != "UTC":
        data["timezone"] = project.timezone
    if project.scheme == "collocation" or project.needs_collocation:
        data["discretisation"] = project.scheme
    own = project.subsystems.keys() if own is None else own
    addresses = {*own, *(rows.address for rows in project.couplings if any(m in own for m in rows.members))}
    tables = {
        "subsystems": {
            name: subsystem_table(project.subsystems, name, remote=subsystem.remote or name not in own)
            for name, subsystem in project.subsystems.items()
        },
        **coupling_tables(project.couplings, own),
        "events": [event_table(event) for event in project.events if event.subsystem in addresses],
        "hosts": {name: host.model_dump(exclude_defaults=True) for name, host in project.hosts.items()},
        "sites": {
            name: (site if any(s in own for s in site.subsystems) else site.without_plant()).model_dump(
                exclude_defaults=True
            )
            for name, site in project.sites.items()
        },
    }
    for key in ("solver", "control", "plant", "network", "record"):
        tables[key] = getattr(project, key).model_dump(exclude_defaults=True)
    data |= {key: table for key, table in tables.items() if table}
    return {"format": format_of(data)} | data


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
