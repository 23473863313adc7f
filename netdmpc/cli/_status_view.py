"""What `netdmpc status` shows. A broker of an earlier release gives fewer keys."""

from typing import Any

from netdmpc._errors import printable
from netdmpc.cli._printing import table

MOST_SIGNALS = 4


def _signals(values: dict[str, float | None] | None, targets: dict[str, float] | None = None) -> str | None:
    cells = [
        f"{name} {'missing' if value is None else f'{value:.4g}'}"
        + (f" ({targets[name]:.4g})" if targets and name in targets else "")
        for name, value in (values or {}).items()
    ]
    return ", ".join(cells[:MOST_SIGNALS] + ["…"] * (len(cells) > MOST_SIGNALS)) or None


def status_view(state: dict[str, Any]) -> str:
    from netdmpc.broker._versions import version_lines

    rows = []
    for name, row in state["subsystems"].items():
        shown = row["status"] if row["connected"] else "unplugged"
        rows.append(
            (
                name,
                row["process"] or "none",
                shown,
                row["iterations"],
                row["latency_ms"] and f"{row['latency_ms']:.1f}",
                _signals(row.get("measured"), row.get("target")),
                _signals(row.get("input")),
            )
        )
    # With more than fit, those in trouble must be among the ones shown.
    rows.sort(key=lambda row: row[2] == "solved" and len(state["subsystems"]) > 40)
    sites = [(site, entry["gateway"], entry["step"]) for site, entry in state.get("sites", {}).items()]
    gateway = f"gateway {'up' if 'gateway' in state['processes'] else 'missing'}"
    if sites:
        gateway = f"{sum(site[1] == 'up' for site in sites)} of {len(sites)} gateways up"
    why = {
        tuple(pair): ", whose solvers differ; upgrade the older" for pair in state.get("solvers_differ", ())
    }
    lines = [
        f"{state['state']}: step {state['step']}, epoch {state['epoch']}, {gateway}\n",
        *[table(("site", "gateway", "last step"), sites) + "\n"] * bool(sites),
        table(
            ("subsystem", "node", "status", "iterations", "latency ms", "measured (target)", "input"), rows
        ),
        *(printable(f"cut: {one} and {other}{why.get((one, other), '')}") for one, other in state["cuts"]),
        *version_lines(state),
        *[f"the run folder cannot be written: {state['disk_error']}"] * bool(state["disk_error"]),
    ]
    return "\n".join(lines)
