"""Saying which bound makes a problem infeasible, and what would help."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from netdmpc.model._scenario import Scenario
from netdmpc.mpc._lowering import Lowering, stage_count
from netdmpc.solver._shard import Shard

# Input limits are physical, so they take the blame only if nothing else has a real share.
PHYSICAL_SHARE = 1e-8


class _Bound(NamedTuple):
    variable: int
    stage: int
    upper: bool
    value: float


def suspects(shard: Shard, parts: Mapping[str, Lowering], scenario: Scenario) -> list[tuple[float, str]]:
    """This shard's hard bound that holds the most of the proof, if any: its share, and a sentence about it."""
    w, found = shard.workspace, []
    pressure = shard.method.bound_pressure()
    for name, part in parts.items():
        own, y, terms = w.variables.view(pressure, name), w.variables.view(w.primal.y, name), w.terms_of(name)
        for variable in np.flatnonzero(own.any(axis=1)).tolist():
            slot = int(np.abs(own[variable]).argmax())
            upper = bool(own[variable, slot] > 0)
            bound = _Bound(variable, slot - 1, upper, (terms.upper if upper else terms.lower)[variable, slot])
            physical, what, advice = _describe(part, bound, scenario)
            miss = abs(y[variable, slot] - bound.value)
            least = f", and the plan that violates least misses it by {miss:.3g}" if miss else ""
            share = float((own[variable] ** 2).sum()) * (PHYSICAL_SHARE if physical else 1.0)
            found.append((share, f"{what}{least}; {advice}"))
    return sorted(found)[-1:]


def explain(everyone: list[tuple[float, str]]) -> str:
    return max(everyone, default=(0.0, "the constraints contradict each other"))[1]


def _describe(part: Lowering, bound: _Bound, scenario: Scenario) -> tuple[bool, str, str]:
    """Whether the bound is physical, what it is, and what would help."""
    variable, stage, upper, value = bound
    side, suffix = ("below", "max") if upper else ("above", "min")
    subsystem, stages = scenario.project.subsystems[part.name], stage_count(scenario.project)
    for variables, rows in part.couplings:
        if variables.start <= variable < variables.stop:
            row = f"row {variable - variables.start + 1} of the constraint {rows.name!r} ({', '.join(rows.members)})"
            advice = "make it soft" if rows.x else "make it soft, or widen the input bounds"
            return (
                False,
                f"{row} cannot stay {side} {suffix} = {value:g} at t = {stage + (not rows.u)}",
                advice,
            )
    if part.x.start <= variable < part.x.stop:
        index = variable - part.x.start
        final = scenario.signal(part.name, f"xf_{suffix}").at(scenario.step + stages)[index]
        key = "xf" if stage == stages - 1 and final == value else "x"
        what = f"the state {subsystem.states[index]!r} cannot stay {side} {key}_{suffix} = {value:g}"
        advice = "relax it, or lengthen the horizon" if key == "xf" else "make it soft with x_soft"
        return False, f"{part.name}: {what} at t = {stage + 1}", advice
    key, start = ("du", part.rate.start) if part.rate and variable >= part.rate.start else ("u", 0)
    what = f"the input {subsystem.inputs[variable - start]!r} cannot stay {side} {key}_{suffix} = {value:g}"
    return True, f"{part.name}: {what} at t = {stage}", "check u_prev against the input and rate bounds"
