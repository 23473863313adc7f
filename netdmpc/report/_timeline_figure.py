"""How the steps went: events, statuses, iterations and latency."""

from collections import defaultdict
from typing import Any

import numpy as np

from netdmpc.report._events import Event, describe, is_news
from netdmpc.report._panels import ABSENT, BAD, COLOURS, GOOD, POOR, Figure, Panels, text
from netdmpc.report._time_axis import TimeAxis
from netdmpc.runs._assessment import worst
from netdmpc.runs._recording import Recording

MOST_STATUS_ROWS = 24
MOST_EVENT_MARKS = 100
MOST_LINES = 8
PLANNED = ("set", "plug", "unplug", "added", "taken_back", "site_back", "site_ended")
# Worst last, with the colour of each.
SEVERITY = {
    "": ABSENT,
    "solved": GOOD,
    "shadow": GOOD,
    "manual": POOR,
    "stopping": POOR,
    "estimated": POOR,
    "suboptimal": POOR,
    "deadline": POOR,
    "last_plan": POOR,
}


def _status_strip(run: Recording, most: int = 1500) -> dict[str, Any]:
    """The subsystems with the most trouble, and the worst status in each stretch of time."""
    names = sorted(run.status, key=lambda name: -np.isin(run.status[name], ("", "solved"), invert=True).sum())
    names = [name for name in run.status if name in names[:MOST_STATUS_ROWS]]
    order = [*SEVERITY, *sorted({status for name in names for status in run.status[name]} - SEVERITY.keys())]
    rank = {status: k for k, status in enumerate(order)}
    width = max(1, -(-len(run.time) // most))
    ranks = [
        [max(rank[s] for s in run.status[name][k : k + width]) for k in range(0, len(run.time), width)]
        for name in names
    ]
    scale = [
        [(k + end) / len(order), SEVERITY.get(status, BAD)]
        for k, status in enumerate(order)
        for end in (0, 1)
    ]
    return {
        "type": "heatmap",
        "z": ranks,
        "text": [[text(order[k] or "absent") for k in row] for row in ranks],
        "y": [text(name) for name in names],
        "x": TimeAxis(run).edges(width),
        "zmin": -0.5,
        "zmax": len(order) - 0.5,
        "colorscale": scale,
        "showscale": False,
        "ygap": 1,
        "yaxis": "y2",
        "hoverinfo": "x+y+text",
    }


def _event_marks(run: Recording) -> dict[str, Any]:
    """A mark for each step with events, or for each stretch of steps if those are many."""
    news = list(filter(is_news, run.events))
    crowded = len({event["step"] for event in news}) > MOST_EVENT_MARKS
    span = int(np.ptp(run.steps)) + 1 if len(run.steps) else 0
    width = 1 + span // MOST_EVENT_MARKS if crowded else 1
    stretches: dict[int, list[Event]] = defaultdict(list)
    # Trouble comes first in its mark, and its mark is drawn on top.
    for event in sorted(news, key=lambda event: event["event"] in PLANNED):
        stretches[event["step"] // width].append(event)
    groups = list(stretches.values())[::-1]
    return {
        "mode": "markers",
        "x": TimeAxis(run).at(events[0]["step"] for events in groups),
        "y": [0] * len(groups),
        "text": [
            "<br>".join(text(describe(event)) for event in events[:MOST_LINES])
            + f"<br>and {len(events) - MOST_LINES:,} more" * (len(events) > MOST_LINES)
            for events in groups
        ],
        "hoverinfo": "x+text",
        "marker": {
            "symbol": "triangle-down",
            "size": 11,
            "color": [COLOURS[0] if events[0]["event"] in PLANNED else BAD for events in groups],
        },
        "showlegend": False,
    }


def timeline_figure(run: Recording) -> Figure:
    strip = _status_strip(run)
    heights = [26, max(15 * len(strip["y"]), 30), 90, 90]
    panels = Panels(run, ["", "", "iterations", "latency (ms)"], heights, mark_sets=True)
    layout = panels.layout
    layout["yaxis"] |= {
        "tickvals": [0],
        "ticktext": ["events"],
        "range": [-1, 1],
        "showgrid": False,
        "zeroline": False,
    }
    layout["yaxis2"] |= {"type": "category", "autorange": "reversed", "showgrid": False, "dtick": 1}
    for axis in ("yaxis3", "yaxis4"):
        layout[axis]["rangemode"] = "tozero"
    panels.data += [_event_marks(run), strip]
    line = {"color": COLOURS[0], "width": 1.5, "shape": "hvh"}
    panels.line(2, worst(run.iterations), "iterations", line)
    panels.line(3, worst(run.latency_ms), "slowest node", line)
    if run.deadline_ms is not None:
        deadline = np.full(len(run.time), run.deadline_ms)
        panels.level(3, deadline, "deadline", BAD, target=False, showlegend=True)
        layout["showlegend"] = True
    return panels.figure
