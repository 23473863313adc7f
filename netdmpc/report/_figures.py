"""Plots over time, as plotly's plain dictionaries."""

import html
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.runs._assessment import worst
from netdmpc.runs._recording import Recording

Figure = dict[str, Any]

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
MOST_TOGETHER = len(COLOURS)
MOST_PANELS = 30
MOST_STATUS_ROWS = 24
MOST_MARKS = 150
GOOD, POOR, BAD, ABSENT = "#bfe3d0", "#e69f00", "#c0392b", "#e4e4e4"
# Worst last, with the colour of each.
SEVERITY = {
    "": ABSENT,
    "solved": GOOD,
    "estimated": POOR,
    "suboptimal": POOR,
    "deadline": POOR,
    "last_plan": POOR,
}
QUIET_EVENTS = ("recomputed", "verdict")


def text(name: object) -> str:
    """Plotly reads tags and entities in labels."""
    return html.escape(str(name), quote=False)


def is_news(event: dict[str, Any]) -> bool:
    return event["event"] not in QUIET_EVENTS and not (
        event["event"] in ("joined", "left") and event["step"] == 0
    )


def describe(event: dict[str, Any]) -> str:
    details = (value for key, value in event.items() if key not in ("step", "event", "at", "addition"))
    parts = [
        ", ".join(map(str, value)) if isinstance(value, list | dict) else str(value) for value in details
    ]
    return f"{event['event'].replace('_', ' ')}{': ' * bool(parts)}{'; '.join(parts)}"[:300]


def _curve(run: Recording, values: Floats, points: int) -> dict[str, Any]:
    """The samples at which a signal changes; of a long one, each stretch's extremes."""
    values = np.where(np.isfinite(values), values, np.nan)
    kept = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    kept = np.unique(np.concatenate([kept, kept[kept > 0] - 1, [len(values) - 1][: len(values)]])).astype(int)
    if len(kept) > points:
        width = -(-2 * len(values) // points)
        padded = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
        picks = (np.nan_to_num(padded, nan=np.inf).argmin(1), np.nan_to_num(padded, nan=-np.inf).argmax(1))
        kept = np.unique(
            np.minimum(np.concatenate(picks) + np.tile(np.arange(len(padded)), 2) * width, len(values) - 1)
        )
    y = [None if np.isnan(value) else float(f"{value:.6g}") for value in values[kept].tolist()]
    if len(kept) == len(values):
        return {"y": y, "x0": 0, "dx": run.network.sample_time}
    return {"y": y, "x": [float(f"{time:.9g}") for time in run.time[kept].tolist()]}


def _panels(run: Recording, titles: Sequence[str], heights: Sequence[int], mark_sets: bool) -> Figure:
    """Panels stacked on one time axis, with a line through all of them at each event."""
    gap, total = 22, sum(heights) + 22 * (len(heights) - 1)
    half = run.network.sample_time / 2
    layout: dict[str, Any] = {
        "height": total + 90,
        "margin": {"l": 130, "r": 20, "t": 40, "b": 50, "autoexpand": False},
        "plot_bgcolor": "white",
        "font": {"family": "system-ui, sans-serif", "size": 12},
        "legend": {"orientation": "h", "y": 1, "yanchor": "bottom", "x": 0},
        "xaxis": {
            "title": {"text": "time (s)"},
            "anchor": f"y{len(titles)}" if len(titles) > 1 else "y",
            "range": [-half, float(run.time.max(initial=0.0)) + half],
            "gridcolor": "#eee",
            "zeroline": False,
        },
    }
    top = total
    for k, (title, height) in enumerate(zip(titles, heights, strict=True), 1):
        layout["yaxis" + (str(k) if k > 1 else "")] = {
            "domain": [max(top - height, 0) / total, top / total],
            "title": {"text": text(title), "standoff": 8},
            "gridcolor": "#eee",
            "zerolinecolor": "#ddd",
            "nticks": 5,
        }
        top -= height + gap
    steps = {e["step"] for e in run.events if is_news(e) and (mark_sets or e["event"] != "set")}
    line = {
        "type": "line",
        "yref": "paper",
        "y0": 0,
        "y1": 1,
        "line": {"color": "#999", "width": 1, "dash": "dot"},
    }
    layout["shapes"] = [
        line | dict.fromkeys(("x0", "x1"), 2 * half * step) for step in steps if len(steps) <= MOST_MARKS
    ]
    return {"data": [], "layout": layout}


def _axis(panel: int) -> str:
    return f"y{panel + 1}" if panel else "y"


def signals_figure(run: Recording, names: Sequence[str], points: int = 4000) -> Figure:
    """A panel for each signal name. Targets are dotted and bounds dashed."""
    parts = run._project.subsystems
    inputs = list(dict.fromkeys(signal for name in names for signal in parts[name].inputs))[
        : MOST_PANELS // 2
    ]
    states = dict.fromkeys(signal for name in names for signal in parts[name].states if signal not in inputs)
    titles = list(states)[: MOST_PANELS - len(inputs)] + inputs
    figure = _panels(run, titles, [120 if len(titles) < 9 else 80] * len(titles), mark_sets=False)
    for index, name in enumerate(names):
        colour, shown = COLOURS[index % len(COLOURS)], False
        for kind, values in (("x", run.x[name]), ("u", run.u[name])):
            settings = {key: run.setting(name, f"{kind}_{key}") for key in ("ref", "min", "max")}
            for k, signal in enumerate(parts[name].names_of(kind)):
                if signal not in titles:
                    continue
                common = {"mode": "lines", "yaxis": _axis(titles.index(signal)), "legendgroup": str(index)}
                line = {"color": colour, "width": 1.8, "shape": "hv" if kind == "u" else "linear"}
                figure["data"].append(
                    common
                    | _curve(run, values[:, k], points)
                    | {"name": text(name), "line": line, "showlegend": not shown}
                )
                shown = True
                for key, rows in settings.items():
                    if np.isfinite(rows[:, k]).any() and not parts[name].remote:
                        line = {
                            "color": colour,
                            "width": 1,
                            "shape": "hv",
                            "dash": "dot" if key == "ref" else "dash",
                        }
                        figure["data"].append(
                            common
                            | _curve(run, rows[:, k], points)
                            | {"name": f"{kind}_{key}", "line": line, "showlegend": False}
                        )
    return figure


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
        "x0": (width - 1) / 2 * run.network.sample_time,
        "dx": width * run.network.sample_time,
        "zmin": -0.5,
        "zmax": len(order) - 0.5,
        "colorscale": scale,
        "showscale": False,
        "ygap": 1,
        "yaxis": "y2",
        "hoverinfo": "x+y+text",
    }


def timeline_figure(run: Recording) -> Figure:
    """Events, statuses, iterations and latency."""
    strip = _status_strip(run)
    heights = [26, max(15 * len(strip["y"]), 30), 110, 110]
    figure = _panels(run, ["", "", "iterations", "latency (ms)"], heights, mark_sets=True)
    layout, sample_time = figure["layout"], run.network.sample_time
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
    happened: dict[int, list[dict[str, Any]]] = defaultdict(list)
    for event in filter(is_news, run.events):
        happened[event["step"]].append(event)
    planned = ("set", "plug", "unplug", "added")
    marks = {
        "mode": "markers",
        "x": [step * sample_time for step in happened],
        "y": [0] * len(happened),
        "text": ["<br>".join(text(describe(event)) for event in events[:8]) for events in happened.values()],
        "hoverinfo": "x+text",
        "marker": {
            "symbol": "triangle-down",
            "size": 11,
            "color": [
                COLOURS[0] if all(e["event"] in planned for e in events) else BAD
                for events in happened.values()
            ],
        },
        "showlegend": False,
    }
    line = {"mode": "lines", "line": {"color": COLOURS[0], "width": 1.5, "shape": "hvh"}, "showlegend": False}
    figure["data"] = [
        marks,
        strip,
        line | _curve(run, worst(run.iterations), 4000) | {"yaxis": "y3", "name": "iterations"},
        line | _curve(run, worst(run.latency_ms), 4000) | {"yaxis": "y4", "name": "slowest node"},
    ]
    if run.deadline_ms is not None:
        deadline = _curve(run, np.full(len(run.time), run.deadline_ms), 4000)
        figure["data"].append(
            deadline
            | {
                "mode": "lines",
                "yaxis": "y4",
                "name": "deadline",
                "line": {"color": BAD, "dash": "dash", "width": 1},
            }
        )
        layout["showlegend"] = True
    return figure
