"""The rows of the constraints and costs over time."""

from netdmpc.report._panels import COLOURS, MOST_PANELS, NEUTRAL, Figure, Panels, heights, title
from netdmpc.runs._assessment import Assessment
from netdmpc.runs._recording import Recording

PRICE = COLOURS[1]


def rows_figure(run: Recording, found: Assessment) -> tuple[Figure, int]:
    """A panel for each row and each price, broken constraints first. Also how many rows found no room."""
    excess = {(breach.address, breach.signal): breach.excess for breach in found.breaches}
    every = [(address, label, k) for address, r in found.rows.items() for k, label in enumerate(r.labels)]
    every.sort(key=lambda row: (row[:2] not in excess, not row[0].startswith("costs.")))
    shown: list[tuple[str, str, int, str]] = []
    for address, label, k in every[:MOST_PANELS]:
        table = found.rows[address].table
        if table.table == "constraints":
            shown.append((address, label, k, "soft" if table.soft else "hard"))
        else:
            priced = bool(run.setting(address, "price")[:, k].any())
            shown += [(address, label, k, note) for note in ["cost", *["price"] * priced]]

    panels = Panels(run, [title(label, note) for _, label, _, note in shown], heights(len(shown)))
    for panel, (address, label, k, note) in enumerate(shown):
        rows = found.rows[address]
        if note == "price":
            panels.setting(
                panel, run.setting(address, "price")[:, k], "price", {"color": PRICE, "width": 1.8}
            )
            continue
        line = {"color": COLOURS[0], "width": 1.8, "shape": "hv" if rows.table.u else "linear"}
        panels.line(panel, rows.values[:, k], label, line)
        if note != "cost":
            for key in ("min", "max"):
                panels.level(panel, run.setting(address, key)[:, k], key, NEUTRAL, target=False)
        elif any(rows.weight(key)[:, k].any() for key in rows.table.weights):
            panels.level(panel, run.setting(address, "target")[:, k], "target", NEUTRAL, target=True)
        if (address, label) in excess:
            panels.breach(panel, rows.values[:, k], excess[address, label])
    return panels.figure, max(len(every) - MOST_PANELS, 0)
