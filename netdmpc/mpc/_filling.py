"""What changes from step to step in a lowered problem: targets, prices, known signals and bounds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.model._discretise import GAUSS_POINTS
from netdmpc.model._history import earlier
from netdmpc.model._scenario import Scenario
from netdmpc.model._subsystem import Coupling, Soft
from netdmpc.mpc._lowering import Forecast, Lowering
from netdmpc.solver._vectors import Terms


def varies(lowering: Lowering, scenario: Scenario) -> bool:
    """Whether `fill` may give something else at the next step, with nothing set in between."""
    signals = [*scenario.signals(lowering.name).values()]
    signals += [scenario.row_signal(rows, key) for _, rows in lowering.couplings for key in rows.signals]
    return bool(lowering.outside) or any(s.varies(scenario.step) for s in signals)


def sources_of_terms(lowering: Lowering, scenario: Scenario) -> list[object]:
    """What `fill` reads beside the project. A `set` replaces one of these."""
    addresses = (lowering.name, *(rows.address for _, rows in lowering.couplings))
    return [scenario.project.start, *(scenario.overrides.get(address) for address in addresses)]


def past_effect(lowering: Lowering, past: Mapping[str, Floats]) -> Floats:
    """What the signals from before this step add to the model's rows, as (rows, stages)."""
    effect = np.zeros((lowering.model_rows.stop, lowering.stages))
    for tap in lowering.model.taps:
        stages = np.arange(min(tap.lag, lowering.stages))
        effect[:, stages] += np.outer(
            tap.effect, earlier(past[tap.source], tap.lag - 1 - stages)[:, tap.signal]
        )
    return effect


def fill(
    lowering: Lowering, terms: Terms, scenario: Scenario, forecasts: dict[str, Forecast], u_shift: Floats
) -> None:
    """Write targets, prices, known signals and bounds into the terms, each (variables, slots)."""

    def window(key: str, ahead: int = 0) -> Floats:
        return scenario.signal(lowering.name, key).window(scenario.step + ahead, lowering.stages).T

    part, target = lowering.part, terms.target[:, 1:]
    target[lowering.u] = window("u_ref") + u_shift[:, None]
    target[lowering.x] = window("x_ref", 1)
    target[lowering.where[lowering.name].d] = window("disturbance")
    terms.price[lowering.u, 1:] = window("u_price")
    if part.outputs:
        target[lowering.y] = window("y_ref", 1)
        _bound(terms, lowering.y, window("y_min", 1), window("y_max", 1), part.y_soft)
    for mixed, mix, signal in lowering.mixes:
        target[mixed] = mix @ target[signal]
    for other in lowering.outside:
        at, forecast = lowering.where[other], forecasts[other]
        terms.target[at.x], target[at.u], target[at.d] = forecast.x.T, forecast.u.T, forecast.d.T
        if at.inner.stop > at.inner.start:
            x, slope = forecast.x[:-1].T, np.diff(forecast.x, axis=0).T
            target[at.inner] = np.vstack([x + share * slope for share in GAUSS_POINTS])

    _bound(terms, lowering.u, window("u_min"), window("u_max"), None)
    _bound(terms, lowering.x, window("x_min", 1), window("x_max", 1), part.x_soft)
    last = lowering.x, -1
    terms.lower[last] = np.maximum(terms.lower[last], window("xf_min", 1)[:, -1])
    terms.upper[last] = np.minimum(terms.upper[last], window("xf_max", 1)[:, -1])
    if lowering.rate:
        _bound(terms, lowering.rate, window("du_min"), window("du_max"), None)
        terms.lower[lowering.rate, lowering.blocked] = terms.upper[lowering.rate, lowering.blocked] = 0.0
    _fill_rows(lowering, terms, scenario)
    if scenario.project.control.delay_compensation:
        # Nothing that is decided now can change the first stage.
        terms.lower[:, 1], terms.upper[:, 1] = -np.inf, np.inf
    for chosen, *_ in lowering.peaks:
        terms.lower[chosen, 1:], terms.upper[chosen, 1], terms.upper[chosen, 2:] = 0.0, np.inf, 0.0


def hold(lowering: Lowering, terms: Terms, inputs: Floats) -> None:
    """After `fill`. With its inputs given, the subsystem's hard bounds are no longer the solver's to keep."""
    for variables in (lowering.x, lowering.y, lowering.rate or slice(0)):
        terms.lower[variables], terms.upper[variables] = -np.inf, np.inf
    terms.lower[lowering.u, -len(inputs) :] = terms.upper[lowering.u, -len(inputs) :] = inputs.T


def _fill_rows(lowering: Lowering, terms: Terms, scenario: Scenario) -> None:
    def window(rows: Coupling, key: str) -> Floats:
        return scenario.row_signal(rows, key).window(scenario.step + rows.ahead, lowering.stages).T

    for variables, rows in lowering.couplings:
        if rows.weights:
            target, l1 = window(rows, "target"), rows.weights["l1"]
            terms.target[variables, 1:], terms.price[variables, 1:] = target, window(rows, "price")
            if l1.any():
                # A kink at or beyond the end of a row's range is a price. Held, it would only repeat a bound.
                least, most = _range(lowering, terms, rows)
                side = 1.0 * (least >= target) - (most <= target)
                terms.price[variables, 1:] += side * l1[:, None]
                low, high = (np.where(side, none, target) for none in (-np.inf, np.inf))
                _bound(terms, variables, low, high, Soft(l1, 0 * l1))
        else:
            _bound(terms, variables, window(rows, "min"), window(rows, "max"), rows.soft)
    for chosen, _, below, rows, charged in lowering.peaks:
        terms.price[chosen, 1] = rows.weights["peak"][charged]
        terms.upper[below, 1:] = window(rows, "target")[charged]


def _range(lowering: Lowering, terms: Terms, rows: Coupling) -> tuple[Any, Any]:
    """What the bounds of a subsystem's inputs let rows be that hold nothing else."""
    if rows.x or rows.u.keys() != {lowering.name}:
        return -np.inf, np.inf
    matrix = rows.u[lowering.name][:, :, None]
    ends = [matrix * np.where(matrix, side[lowering.u, 1:], 0.0) for side in (terms.lower, terms.upper)]
    return np.minimum(*ends).sum(axis=1), np.maximum(*ends).sum(axis=1)


def _bound(terms: Terms, variables: slice, low: Floats, high: Floats, soft: Soft | None) -> None:
    at = variables, slice(1, None)
    if soft is None:
        terms.lower[at], terms.upper[at] = low, high
    else:
        terms.lower[at], terms.upper[at], terms.soft_lower[at], terms.soft_upper[at] = (
            -np.inf,
            np.inf,
            low,
            high,
        )
        terms.soft_linear[at], terms.soft_quadratic[at] = soft.linear[:, None], soft.quadratic[:, None]
