"""The report: one HTML file with everything in it."""

import json
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from string import Template

import numpy as np

from netdmpc.report._figures import (
    BAD,
    GOOD,
    MOST_TOGETHER,
    POOR,
    Figure,
    describe,
    is_news,
    signals_figure,
    timeline_figure,
)
from netdmpc.report._network_figure import graph_figure
from netdmpc.runs._assessment import Assessment, anywhere, assess, worst
from netdmpc.runs._recording import Recording

# Points in all signal plots together; long runs of large networks are thinned to it.
POINT_BUDGET = 2_000_000
MOST_EVENTS = 300


def _data(identifier: str, figure: Figure) -> str:
    content = json.dumps(figure, separators=(",", ":")).replace("<", "\\u003c")
    return f'<script type="application/json" id="{identifier}">{content}</script>'


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    body = "".join(f"<tr>{''.join(f'<td>{escape(str(cell))}</td>' for cell in row)}</tr>" for row in rows)
    return f"<table><tr>{''.join(f'<th>{title}</th>' for title in header)}</tr>{body}</table>" if body else ""


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _verdict(run: Recording, found: Assessment) -> dict[str, str]:
    steps = len(run.time)
    unsolved, bad, outside = (
        int(anywhere(s).sum()) for s in (found.unsolved, found.bad_input, found.state_outside)
    )
    drill = [event for event in run.events if event["event"] == "verdict"]
    failed = sum(not event["passed"] for event in drill)
    if drill:
        headline = (
            f"The drill failed: {_count(failed, 'expectation')} not met" if failed else "The drill passed"
        )
    elif not steps:
        headline = "No step was recorded"
    elif unsolved or bad or outside:
        troubles = (
            (unsolved, "not solved"),
            (bad, "with a bad input"),
            (outside, "with a state out of bounds"),
        )
        headline = ", ".join(f"{_count(number, 'step')} {what}" for number, what in troubles if number)
    else:
        headline = "Every step solved, every bound kept"

    tiles = {
        "steps solved": f"{steps - unsolved:,} of {steps:,}",
        "inputs out of bounds": str(bad),
        "states out of bounds": _count(outside, "step"),
    }
    latency, iterations = (
        values[np.isfinite(values)] for values in (worst(run.latency_ms), worst(run.iterations))
    )
    if steps and not any(part.remote for part in run._project.subsystems.values()):
        tiles["mean cost per step"] = f"{found.cost.mean():.5g}"
    if len(iterations):
        tiles["iterations, mean and most"] = f"{iterations.mean():.1f} / {iterations.max():.0f}"
    if len(latency):
        deadline = f" (deadline {run.deadline_ms:g})" if run.deadline_ms else ""
        tiles[f"latency p50 / p99, ms{deadline}"] = "{:.1f} / {:.1f}".format(
            *np.percentile(latency, [50, 99])
        )
    size = f"{_count(len(run.x), 'subsystem')}, {_count(steps, 'step')} of {run.network.sample_time:g} s"
    ending = "" if run.state in ("finished", "stopped") else " The run was cut short, or is still going."
    return {
        "headline": headline,
        "tone": "bad"
        if failed or bad
        else "poor"
        if not drill and (unsolved or outside or not steps)
        else "good",
        "about": f"{size}, horizon {run.network.horizon}.{ending}",
        "tiles": "".join(f"<div><b>{value}</b>{label}</div>" for label, value in tiles.items()),
        "expectations": _table(
            ("", "Expectation", "Measured"),
            [("PASS" if e["passed"] else "FAIL", e["expectation"], e["measured"]) for e in drill],
        ),
    }


def page(run: Recording) -> str:
    from plotly.offline import get_plotlyjs

    found, names = assess(run), list(run.x)
    trouble = {name: int((found.unsolved[name] | found.state_outside[name]).sum()) for name in names}
    colours = {
        name: BAD if found.bad_input[name].any() else POOR if trouble[name] else GOOD for name in names
    }
    signals = sum(run.x[name].shape[1] + run.u[name].shape[1] for name in names)
    points = min(4000, max(20, POINT_BUDGET // signals))
    views = {str(k): (name, [name]) for k, name in enumerate(names)}
    first = str(max(range(len(names)), key=lambda k: trouble[names[k]]))
    if 1 < len(names) <= MOST_TOGETHER:
        views, first = {"all": ("all subsystems", names), **views}, "all"
    data = [
        _data("graph-data", graph_figure(run._project, colours)),
        _data("timeline-data", timeline_figure(run)),
    ]
    data += [_data(f"signals-{key}", signals_figure(run, shown, points)) for key, (_, shown) in views.items()]
    news = [(event["step"], describe(event)) for event in run.events if is_news(event)]
    news[MOST_EVENTS:] = [("", f"and {len(news) - MOST_EVENTS} more in events.jsonl")] * (
        len(news) > MOST_EVENTS
    )
    return Template(Path(__file__).with_name("page.html").read_text(encoding="utf-8")).substitute(
        _verdict(run, found),
        options="".join(
            f'<option value="{key}"{" selected" * (key == first)}>{escape(label)}</option>'
            for key, (label, _) in views.items()
        ),
        events=_table(("Step", "Event"), news) or "<p>None.</p>",
        data="\n".join(data),
        plotly=get_plotlyjs(),
    )
