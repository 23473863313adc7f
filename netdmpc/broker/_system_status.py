"""The state of a running system, as `netdmpc status --json` prints it."""

from typing import Any

from netdmpc.broker._desks import Desks
from netdmpc.broker._membership import Membership
from netdmpc.broker._versions import Versions
from netdmpc.model._subsystem import Subsystem
from netdmpc.net._messages import Pair, Row
from netdmpc.project._writer import plain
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


def _sites(desks: Desks, members: Membership) -> dict[str, dict[str, Any]]:
    return {
        site: {
            "gateway": desks.shared.ended.get(site, "up" if gateway in members.seats else "missing"),
            "step": desk.recorder.recorded,
            "subsystems": desks.top.project.sites[site].subsystems,
        }
        for gateway, desk in desks.by_gateway.items()
        if (site := desk.recorder.site) is not None
    }


def system_status(
    desks: Desks, members: Membership, versions: Versions, solver_cuts: set[Pair], dropped: int
) -> dict[str, Any]:
    project = desks.top.project
    host = {name: process for process, seat in members.seats.items() for name in seat.member.subsystems}
    subsystems = {}
    for name, part in project.subsystems.items():
        last = desks.of(name).last
        row = last.rows.get(name) if last else None
        subsystems[name] = {
            "process": host.get(name),
            "connected": row is not None if last else part.connected,
        } | {
            key: getattr(row, key, None)
            for key in ("status", "iterations", "exchanges", "residual", "latency_ms")
        }
        subsystems[name] |= _signals(part, row) if row else {}
    running = any(gateway in members.seats and desk.last for gateway, desk in desks.by_gateway.items())
    status: dict[str, Any] = {
        "state": "stopping" if desks.shared.stop else "running" if running else "waiting",
        "epoch": desks.top.state.epoch,
        "step": desks.step,
        "processes": {
            process: {"endpoint": seat.member.endpoint, "dropped": seat.beat.dropped if seat.beat else 0}
            for process, seat in sorted(members.seats.items())
        },
        "subsystems": subsystems,
        "versions": versions.table(members.seats),
        "cuts": sorted(members.cuts | solver_cuts),
        "solvers_differ": sorted(solver_cuts),
        "sites": _sites(desks, members),
        "dropped": dropped,
        "disk_error": desks.error,
        "summary": desks.summary(),
    }
    return plain(status, for_json=True)


def stopped_status(state: State) -> dict[str, Any]:
    """The same keys, for a run that no process takes part in."""
    status = {
        "state": "stopped",
        "epoch": state.epoch,
        "step": state.step,
        "summary": state.totals.summary(),
    }
    empty: dict[str, Any] = {"processes": {}, "subsystems": {}, "versions": {}, "cuts": [], "dropped": 0}
    return plain(
        status | empty | {"solvers_differ": [], "sites": {}, "disk_error": None, "relay": None}, for_json=True
    )
