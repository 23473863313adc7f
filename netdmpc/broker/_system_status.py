"""The state of a running system, as `netdmpc status --json` prints it."""

from typing import Any

from netdmpc.broker._membership import Membership
from netdmpc.broker._versions import Versions
from netdmpc.model._subsystem import Subsystem
from netdmpc.net._messages import GATEWAY, Record, Row
from netdmpc.project._writer import plain
from netdmpc.runs._recorder import Recorder
from netdmpc.runs._state import State


def _signals(part: Subsystem, row: Row) -> dict[str, dict[str, float]]:
    """Each by the name of its signal."""
    found = {
        "measured": (part.measured, row.x),
        "target": (part.measured, row.target),
        "input": (part.inputs, row.u),
    }
    return {
        key: dict(zip(names, values.ravel().tolist(), strict=False))
        for key, (names, values) in found.items()
        if values is not None
    }


def system_status(
    recorder: Recorder, members: Membership, versions: Versions, last: Record | None, dropped: int
) -> dict[str, Any]:
    parts = recorder.project.subsystems
    host = {name: process for process, seat in members.seats.items() for name in seat.member.subsystems}
    subsystems = {}
    for name, part in parts.items():
        row = last.rows.get(name) if last else None
        subsystems[name] = {
            "process": host.get(name),
            "connected": row is not None if last else part.connected,
        } | {
            key: getattr(row, key, None)
            for key in ("status", "iterations", "exchanges", "residual", "latency_ms")
        }
        subsystems[name] |= _signals(part, row) if row else {}
    status: dict[str, Any] = {
        "state": "running" if GATEWAY in members.seats and last else "waiting",
        "epoch": recorder.state.epoch,
        "step": recorder.recorded,
        "processes": {
            process: {"endpoint": seat.member.endpoint, "dropped": seat.beat.dropped if seat.beat else 0}
            for process, seat in sorted(members.seats.items())
        },
        "subsystems": subsystems,
        "versions": versions.table(members.seats),
        "cuts": sorted(members.cuts),
        "dropped": dropped,
        "disk_error": recorder.error,
        "summary": recorder.summary(),
    }
    return plain(status, for_json=True)


def stopped_status(state: State) -> dict[str, Any]:
    """The same keys, for a run that no process takes part in."""
    status = {
        "state": "stopped",
        "epoch": state.epoch,
        "step": -1 if state.checkpoint is None else state.checkpoint.step,
        "summary": state.totals.summary(),
    }
    empty: dict[str, Any] = {"processes": {}, "subsystems": {}, "versions": {}, "cuts": [], "dropped": 0}
    return plain(status | empty | {"disk_error": None, "relay": None}, for_json=True)
