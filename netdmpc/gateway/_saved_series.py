"""Changed series, to and from messages and checkpoints."""

from collections.abc import Mapping, Sequence

from netdmpc.model._calendar import Calendar
from netdmpc.model._scenario import Scenario
from netdmpc.model._series import Columns, Series, Timed, side_by_side
from netdmpc.mpc._lowering import stage_count
from netdmpc.net._messages import Checkpoint, Overrides, Schedules, SeriesPart


def overrides(scenario: Scenario, names: Sequence[str], length: int | None) -> Overrides:
    """With `length`, long series are cut to the rows that this step looks at."""
    changed, step = scenario.overrides, scenario.step
    return {
        name: {
            key: (step, series.window(step, length or stage_count(scenario.project) + 1))
            if series.timed or (length and len(series.rows) > 1)
            else (series.start, series.rows)
            for key, series in changed[name].items()
        }
        for name in names
        if name in changed
    }


def schedules(scenario: Scenario) -> Schedules:
    return {
        address: timed
        for address, signals in scenario.overrides.items()
        if (timed := {key: _parts(series) for key, series in signals.items() if series.timed})
    }


def _parts(series: Series) -> dict[str, SeriesPart]:
    return {
        name: (p.start, p.rows, p.times, p.dated, p.period)
        if isinstance(p, Timed)
        else (p.start, p.rows, None, False, None)
        for name, p in (series.parts if isinstance(series, Columns) else {"": series}).items()
    }


def restore_overrides(scenario: Scenario, checkpoint: Checkpoint) -> None:
    for address, signals in checkpoint.overrides.items():
        found = {key: Series(rows, start) for key, (start, rows) in signals.items()}
        for key, parts in checkpoint.schedules.get(address, {}).items():
            found[key] = _series(parts, scenario.project.calendar)
        scenario.override(address, found)


def _series(saved: Mapping[str, SeriesPart], calendar: Calendar) -> Series:
    parts = {
        name: Series(rows, start)
        if times is None
        else Timed(rows, start, times=times, dated=dated, period=period, calendar=calendar)
        for name, (start, rows, times, dated, period) in saved.items()
    }
    return parts[""] if "" in parts else side_by_side(parts)
