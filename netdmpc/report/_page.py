"""The report: one HTML file with everything in it."""

from html import escape
from pathlib import Path
from string import Template

import numpy as np

from netdmpc.report._bill_section import bill_section
from netdmpc.report._events import listing
from netdmpc.report._markup import count, data, rest, table, tiles
from netdmpc.report._network_figure import graph_figure
from netdmpc.report._panels import BAD, GOOD, MOST_POINTS, POOR
from netdmpc.report._rows_figure import rows_figure
from netdmpc.report._signals_figure import MOST_TOGETHER, signals_figure
from netdmpc.report._time_axis import TimeAxis, duration
from netdmpc.report._timeline_figure import timeline_figure
from netdmpc.runs._assessment import Assessment, anywhere, assess, worst
from netdmpc.runs._recording import Recording

# Points in all signal plots together; long runs of large networks are thinned to it.
POINT_BUDGET = 2_000_000
MOST_BREACHES = 12


def _verdict(run: Recording, found: Assessment) -> dict[str, str]:
    steps = int(anywhere(found.present).sum())
    unsolved, bad, outside, broken = (
        int(anywhere(s).sum())
        for s in (found.unsolved, found.bad_input, found.state_outside, found.constraint_broken)
    )
    remote = sum(part.remote for part in run._project.subsystems.values())
    drill = [event for event in run.events if event["event"] == "verdict"]
    failed = sum(not event["passed"] for event in drill)
    if drill:
        headline = (
            f"The drill failed: {count(failed, 'expectation')} not met" if failed else "The drill passed"
        )
    elif not steps:
        headline = "No step was recorded"
    elif unsolved or bad or outside or broken:
        troubles = (
            (unsolved, "not solved"),
            (bad, "with a bad input"),
            (outside, "with a state out of bounds"),
            (broken, "with a constraint broken"),
        )
        headline = ", ".join(f"{count(number, 'step')} {what}" for number, what in troubles if number)
    else:
        headline = "Every step solved" + ", every bound kept" * (not remote)

    figures = {
        "steps solved": f"{steps - unsolved:,} of {steps:,}",
        "inputs out of bounds": str(bad),
        "states out of bounds": count(outside, "step"),
    }
    if any(rows.table.table == "constraints" for rows in found.rows.values()):
        figures["constraints broken"] = count(broken, "step")
    if remote == len(run.x):
        del figures["inputs out of bounds"], figures["states out of bounds"]
    latency, iterations = (
        values[np.isfinite(values)] for values in (worst(run.latency_ms), worst(run.iterations))
    )
    if found.cost.any() and not remote:
        figures["mean cost per step"] = f"{found.cost.sum() / max(steps, 1):.5g}"
    if len(iterations):
        figures["iterations, mean and most"] = f"{iterations.mean():.1f} / {iterations.max():.0f}"
    if len(latency):
        deadline = f" (deadline {run.deadline_ms:g})" if run.deadline_ms else ""
        figures[f"latency p50 / p99, ms{deadline}"] = "{:.1f} / {:.1f}".format(
            *np.percentile(latency, [50, 99])
        )
    size = f"{count(len(run.x), 'subsystem')}, {count(steps, 'step')} of {duration(run.network.sample_time)}"
    if steps and (run.steps[0] or run.stamps is not None or steps < run.summary["steps"]):
        size += ", from {} to {}".format(*(TimeAxis(run).label(int(run.steps[k])) for k in (0, -1)))
    ending = "" if run.state in ("finished", "stopped") else " The run was cut short, or is still going."
    if any(event["event"] == "damaged" for event in run.events):
        ending += " Files of the folder were damaged; the events say which."
    for site, given in run._project.sites.items():
        if lacking := int(np.any([run._unheard[name] for name in given.subsystems], axis=0).sum()):
            ending += f" The site {escape(site)} has no records of {count(lacking, 'step')}."
    if remote:
        ending += (
            f" The folder lacks the bounds, targets and prices of {count(remote, 'remote subsystem')};"
            " <code>netdmpc report --project</code> supplies them."
        )
    return {
        "headline": headline,
        "tone": "bad"
        if failed or bad
        else "poor"
        if not drill and (unsolved or outside or broken or not steps)
        else "good",
        "about": f"{size}, horizon {run.network.horizon}.{ending}",
        "tiles": tiles(figures),
        "expectations": table(
            ("", "Expectation", "Measured"),
            [("PASS" if e["passed"] else "FAIL", e["expectation"], e["measured"]) for e in drill],
        ),
    }


def _breaches(run: Recording, found: Assessment) -> str:
    time, lines = TimeAxis(run), []
    for breach in sorted(found.breaches, key=lambda b: (b.soft, -np.count_nonzero(b.excess)))[:MOST_BREACHES]:
        owner = breach.address if breach.address in run.x else "constraint"
        row = int(breach.excess.argmax())
        lines.append(
            (
                f"{owner}: {breach.signal}",
                "soft" if breach.soft else "hard",
                f"{np.count_nonzero(breach.excess):,}",
                f"{breach.excess[row]:.4g}",
                time.label(int(run.steps[row])),
            )
        )
    header = "Out of bounds", "Bound", "Steps", "At worst by", "At"
    return table(header, lines) + rest(len(found.breaches) - MOST_BREACHES, "signal")


def _rows(run: Recording, found: Assessment) -> str:
    if not found.rows:
        return ""
    figure, left_out = rows_figure(run, found)
    heading = " and ".join(sorted({rows.table.table for rows in found.rows.values()})).capitalize()
    return f'<h2>{heading}</h2><div id="rows"></div>{rest(left_out, "row")}{data("rows-data", figure)}'


def _events(run: Recording) -> str:
    (lines, left_out), time = listing(run.events), TimeAxis(run)
    listed = table(("Step", "Time", "Event"), [(step, time.label(step), words) for step, words in lines])
    return (listed or "<p>None.</p>") + rest(left_out, "event")


def page(run: Recording) -> str:
    return framed(contents(run))


def framed(parts: dict[str, str], news: str = "") -> str:
    """With `news`, the page keeps loading that script, which brings it new contents."""
    from plotly.offline import get_plotlyjs

    template = Template(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    return template.substitute(parts, plotly=get_plotlyjs(), news=escape(news))


def contents(run: Recording) -> dict[str, str]:
    """The parts of the page that tell of the run, as HTML."""
    found, names = assess(run), list(run.x)
    trouble = {
        name: int((found.unsolved[name] | found.state_outside[name] | found.constraint_broken[name]).sum())
        for name in names
    }
    colours = {
        name: BAD if found.bad_input[name].any() else POOR if trouble[name] else GOOD for name in names
    }
    signals = sum(kind[name].shape[1] for kind in (run.x, run.y, run.u) for name in names)
    points = min(MOST_POINTS, max(20, POINT_BUDGET // signals))
    views = {str(k): (name, [name]) for k, name in enumerate(names)}
    first = str(max(range(len(names)), key=lambda k: trouble[names[k]]))
    if 1 < len(names) <= MOST_TOGETHER:
        views, first = {"all": ("all subsystems", names), **views}, "all"
    figures = {"graph-data": graph_figure(run._project, colours), "timeline-data": timeline_figure(run)}
    for key, (_, shown) in views.items():
        figures[f"signals-{key}"] = signals_figure(run, shown, points, found.breaches)
    estimates = " Dots are measurements, and the lines beside them estimates." * run._project.estimates
    verdict = _verdict(run, found)
    top = '<h1 class="{tone}">{headline}</h1>\n<p>{about}</p>\n{tiles}\n{expectations}\n'.format(**verdict)
    return {
        "headline": verdict["headline"],
        "verdict": f"{top}{_breaches(run, found)}\n{bill_section(run, found)}",
        "choice": "".join(
            f'<option value="{key}"{" selected" * (key == first)}>{escape(label)}</option>'
            for key, (label, _) in views.items()
        ),
        "key": estimates + " A red cross is out of bounds." * bool(found.breaches),
        "coupled": _rows(run, found),
        "events": _events(run),
        "data": "\n".join(data(*item) for item in figures.items()),
    }
