"""The signals of some subsystems over time."""

from collections.abc import Iterator, Sequence
from itertools import chain, zip_longest
from typing import Any, NamedTuple

import numpy as np

from netdmpc.model._subsystem import WEIGHTS, Subsystem
from netdmpc.report._panels import COLOURS, MOST_PANELS, MOST_POINTS, Figure, Panels, heights, title
from netdmpc.runs._breaches import Breach
from netdmpc.runs._recording import Recording

MOST_TOGETHER = len(COLOURS)
# From the top down: kinds that the run records, then the keys of two settings.
KINDS = ("y", "x", "u", "u_price", "disturbance")
NOTES = {"u_price": "price", "disturbance": "disturbance"}


class Signal(NamedTuple):
    kind: str
    column: int
    name: str
    # Signals with the same title share a panel.
    title: str


def _signals(run: Recording, part: Subsystem) -> Iterator[Signal]:
    for kind in KINDS:
        # A transfer function's states mean nothing. A remote subsystem's may be such, unless measured.
        internal = kind == "x" and (part.transfer or (part.remote and part.outputs))
        if kind == "disturbance" and part.remote:
            continue
        prices = run.setting(part.name, kind) if kind == "u_price" else None
        for k, name in enumerate(part.names_of(kind)):
            if (internal and name not in part.measured) or (prices is not None and not prices[:, k].any()):
                continue
            estimated = kind in "xy" and part.estimator and name not in part.measured
            yield Signal(kind, k, name, title(name, "estimate" if estimated else NOTES.get(kind, "")))


def _titles(signals: Sequence[Signal], first: Sequence[str]) -> list[str]:
    """Where there are too many, the kinds take turns, so that none crowds out another."""
    groups = [list(dict.fromkeys(s.title for s in signals if s.kind == kind)) for kind in KINDS]
    turns = filter(None, chain(first, *zip_longest(*groups)))
    chosen = set(list(dict.fromkeys(turns))[:MOST_PANELS])
    return [words for words in dict.fromkeys(chain(*groups)) if words in chosen]


def _has_target(run: Recording, part: Subsystem, signal: Signal) -> bool:
    """Whether a weight ever pulled the signal to its target. An idle target would only stretch the axis."""
    keys = [key for key, kind in WEIGHTS.items() if kind == signal.kind and key != "R_du"]
    weights = [getattr(part, key) for key in keys]
    weights += [change.get(key) for _, name, change in run._changes if name == part.name for key in keys]
    return any(isinstance(w, np.ndarray) and w.size and w[signal.column].any() for w in weights)


def signals_figure(
    run: Recording, names: Sequence[str], points: int = MOST_POINTS, breaches: Sequence[Breach] = ()
) -> Figure:
    """A panel for each signal name. Targets are dotted and bounds dashed."""
    parts = run._project.subsystems
    signals = {name: list(_signals(run, parts[name])) for name in names}
    excess = {(b.address, b.signal): b.excess for b in breaches if b.address in signals}
    broken = [s.title for name in names for s in signals[name] if (name, s.name) in excess]
    titles = _titles(list(chain(*signals.values())), broken) or [""]
    panels = Panels(run, titles, heights(len(titles)), points)
    for index, name in enumerate(names):
        shown = [signal for signal in signals[name] if signal.title in titles]
        group: dict[str, Any] = {"legendgroup": str(index)}
        for signal in shown:
            panel, colour = titles.index(signal.title), COLOURS[index % len(COLOURS)]
            _draw(panels, panel, run, parts[name], signal, colour, group, legend=signal is shown[0])
            if signal.kind in "xy" and (name, signal.name) in excess:
                values = getattr(run, signal.kind)[name][:, signal.column]
                panels.breach(panel, values, excess[name, signal.name], **group)
    return panels.figure


def _draw(
    panels: Panels,
    panel: int,
    run: Recording,
    part: Subsystem,
    signal: Signal,
    colour: str,
    group: dict[str, Any],
    legend: bool,
) -> None:
    kind, k, name = signal.kind, signal.column, part.name
    if kind in NOTES:
        panels.setting(panel, run.setting(name, kind)[:, k], kind, {"color": colour, "width": 1.4}, **group)
        return
    values = getattr(run, kind)[name][:, k]
    if kind in "xy" and part.estimator and signal.name in part.measured:
        panels.dots(panel, values, f"{name}, measured", {"color": colour, "size": 4, "opacity": 0.5}, **group)
        values = getattr(run, f"{kind}_estimate")[name][:, k]
    line = {"color": colour, "width": 1.8, "shape": "linear" if kind in "xy" else "hv"}
    panels.line(panel, values, name, line, showlegend=legend, **group)
    if not part.remote:
        for key in ("ref", "min", "max") if _has_target(run, part, signal) else ("min", "max"):
            setting = f"{kind}_{key}"
            panels.level(panel, run.setting(name, setting)[:, k], setting, colour, key == "ref", **group)
