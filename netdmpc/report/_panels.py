"""Panels stacked on one time axis, as plotly's plain dictionaries."""

import html
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.report._events import is_news
from netdmpc.report._time_axis import TimeAxis
from netdmpc.runs._recording import Recording

Figure = dict[str, Any]

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
GOOD, POOR, BAD, ABSENT = "#bfe3d0", "#e69f00", "#c0392b", "#e4e4e4"
NEUTRAL = "#555"
MOST_PANELS = 30
MOST_MARKS = 40
MOST_POINTS = 4000
GAP = 22


def text(name: object) -> str:
    """Plotly reads tags and entities in labels."""
    return html.escape(str(name), quote=False)


def title(name: str, note: str = "") -> str:
    """Wrapped to fit beside a panel."""
    lines = [text(line) for line in textwrap.wrap(name, 16, max_lines=3, placeholder="…")]
    return "<br>".join(lines + [f"<i>{note}</i>"] * bool(note))


def heights(count: int) -> list[int]:
    return [130 if count < 9 else 90] * count


class Panels:
    """A dotted line runs through all of them at each event, unless those are too many to tell apart."""

    def __init__(
        self,
        run: Recording,
        titles: Sequence[str],
        sizes: Sequence[int],
        points: int = MOST_POINTS,
        mark_sets: bool = False,
    ) -> None:
        self.time, self._points = TimeAxis(run), points
        top = total = sum(sizes) + GAP * (len(sizes) - 1)
        self.data: list[dict[str, Any]] = []
        self._settings: dict[tuple[int, str, bytes], dict[str, Any]] = {}
        self.layout: dict[str, Any] = {
            "height": total + 90,
            "margin": {"l": 130, "r": 20, "t": 40, "b": 50, "autoexpand": False},
            "plot_bgcolor": "white",
            "font": {"family": "system-ui, sans-serif", "size": 12},
            "legend": {"orientation": "h", "y": 1, "yanchor": "bottom", "x": 0},
            "xaxis": self.time.layout()
            | {"anchor": _axis(len(titles) - 1), "gridcolor": "#eee", "zeroline": False},
        }
        for panel, (words, height) in enumerate(zip(titles, sizes, strict=True)):
            self.layout[_axis(panel).replace("y", "yaxis")] = {
                "domain": [max(top - height, 0) / total, top / total],
                "title": {"text": words, "standoff": 8, "font": {"size": 13}},
                "gridcolor": "#eee",
                "zerolinecolor": "#ddd",
                "nticks": 5,
            }
            top -= height + GAP
        news = list(filter(is_news, run.events))
        steps = {event["step"] for event in news}
        if not mark_sets or len(steps) > MOST_MARKS:
            steps = {event["step"] for event in news if event["event"] != "set"}
        line = {"color": "#999", "width": 1, "dash": "dot"}
        self.layout["shapes"] = [
            {"type": "line", "yref": "paper", "y0": 0, "y1": 1, "x0": x, "x1": x, "line": line}
            for x in self.time.at(sorted(steps) if len(steps) <= MOST_MARKS else ())
        ]

    @property
    def figure(self) -> Figure:
        return {"data": self.data, "layout": self.layout}

    def line(self, panel: int, values: Floats, name: str, line: dict[str, Any], **more: Any) -> None:
        self._add(panel, values, name, {"mode": "lines", "line": line} | more)

    def dots(self, panel: int, values: Floats, name: str, marker: dict[str, Any], **more: Any) -> None:
        self._add(panel, values, name, {"mode": "markers", "marker": marker} | more)

    def setting(self, panel: int, values: Floats, name: str, line: dict[str, Any], **more: Any) -> None:
        """A stepped line. One that several subsystems share is drawn once, in the colour of none."""
        key = panel, name, values.tobytes()
        if shared := self._settings.get(key):
            shared["line"]["color"] = NEUTRAL
            shared.pop("legendgroup", None)
        else:
            self.line(panel, values, name, line | {"shape": "hv"}, **more)
            self._settings[key] = self.data[-1]

    def level(self, panel: int, values: Floats, name: str, colour: str, target: bool, **more: Any) -> None:
        """A target or a bound, if there is one."""
        if np.isfinite(values).any():
            line = {"color": colour, "width": 1, "dash": "dot" if target else "dash"}
            self.setting(panel, values, name, line, **more)

    def breach(self, panel: int, values: Floats, excess: Floats, **more: Any) -> None:
        marker = {"color": BAD, "size": 6, "symbol": "x"}
        self.dots(panel, np.where(excess > 0, values, np.nan), "out of bounds", marker, **more)

    def _add(self, panel: int, values: Floats, name: str, style: dict[str, Any]) -> None:
        values = np.where(np.isfinite(values), values, np.nan)
        kept = _telling(values, self._points, every=style["mode"] == "markers")
        y = [None if np.isnan(value) else float(f"{value:.6g}") for value in values[kept].tolist()]
        x = self.time.of_rows(kept)
        self.data.append({"y": y, "yaxis": _axis(panel), "name": text(name), "showlegend": False} | x | style)


def _axis(panel: int) -> str:
    return f"y{panel + 1}" if panel else "y"


def _telling(values: Floats, points: int, every: bool) -> Any:
    """The steps at which a signal changes, or `every` one with a value; of many, each stretch's extremes."""
    if every:
        kept = np.flatnonzero(~np.isnan(values))
    else:
        kept = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
        last = [len(values) - 1][: len(values)]
        kept = np.unique(np.concatenate([kept, kept[kept > 0] - 1, last])).astype(int)
    if len(kept) <= points:
        return kept
    width = -(-2 * len(values) // points)
    padded = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
    picks = (np.nan_to_num(padded, nan=np.inf).argmin(1), np.nan_to_num(padded, nan=-np.inf).argmax(1))
    starts = np.tile(np.arange(len(padded)), 2) * width
    return np.unique(np.minimum(np.concatenate(picks) + starts, len(values) - 1))
