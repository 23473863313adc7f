"""Saying which bound makes a problem infeasible, and what would help."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from netdmpc.model._scenario import Scenario
from netdmpc.mpc._lowering import Lowering, stage_count
from netdmpc.solver._shard import Shard

# Input limits are physical, so they take the blame only if nothing else has a real share.
PHYSICAL_SHARE, REAL_SHARE = 1e-8, 0.01

# A hard bound in the proof: when it gives way, its share, and a sentence about it.
Suspect = tuple[int, float, str]


class _Bound(NamedTuple):
    variable: int
    stage: int
    upper: bool
    value: float


def suspects(shard: Shard, parts: Mapping[str, Lowering], scenario: Scenario) -> list[Suspect]:
    w, found = shard.workspace, []
    pressure = shard.method.bound_pressure()
    for name, part in parts.items():
        own, y, terms = w.variables.view(pressure, name), w.variables.view(w.primal.y, name), w.terms_of(name)
        for variable in np.flatnonzero(own.any(axis=1)).tolist():
            squares = own[variable] ** 2
            slot = int(np.argmax(squares >= REAL_SHARE * squares.max()))
            upper = bool(own[variable, slot] > 0)
            bound = _Bound(variable, slot - 1, upper, (terms.upper if upper else terms.lower)[variable, slot])
            physical, what, advice = _describe(part, bound, scenario)
            miss = (
                y[variable] - terms.upper[variable] if upper else terms.lower[variable] - y[variable]
            ).max()
            least = f", and the plan that violates least misses it by up to {miss:.3g}" if miss > 0 else ""
            share = float(squares.sum()) * (PHYSICAL_SHARE if physical else 1.0)
            found.append((slot, share, f"{what}{least}; {advice}"))
    return _weighty(found)


def explain(everyone: list[Suspect]) -> str:
    """The first bound to give way is the cause, and later ones often follow from it."""
    found = sorted(_weighty(everyone), key=lambda suspect: (suspect[0], -suspect[1]))
    return found[0][2] if found else "the constraints contradict each other"


def _weighty(found: list[Suspect]) -> list[Suspect]:
    most = max((share for _, share, _ in found), default=0.0)
    return [suspect for suspect in found if suspect[1] >= REAL_SHARE * most]


def _describe(part: Lowering, bound: _Bound, scenario: Scenario) -> tuple[bool, str, str]:
    """Whether the bound is physical, what it is, and what would help."""
    variable, stage, upper, value = bound
    side, suffix = ("below", "max") if upper else ("above", "min")
    subsystem, stages = scenario.project.subsystems[part.name], stage_count(scenario.project)
    for variables, rows in part.couplings:
        if variables.start <= variable < variables.stop:
            number, members = variable - variables.start + 1, ", ".join(rows.members)
            row = f"row {number} of the constraint {rows.name!r} ({members})"
            advice = "make it soft" if rows.x else "make it soft, or widen the input bounds"
            return (
                False,
                f"{row} cannot stay {side} {suffix} = {value:g} at t = {stage + rows.ahead}",
                advice,
            )
    if part.x.start <= variable < part.x.stop:
        index = variable - part.x.start
        final = scenario.signal(part.name, f"xf_{suffix}").at(scenario.step + stages)[index]
        key = "xf" if stage == stages - 1 and final == value else "x"
        what = f"the state {subsystem.states[index]!r} cannot stay {side} {key}_{suffix} = {value:g}"
        advice = "relax it, or lengthen the horizon" if key == "xf" else "make it soft with x_soft"
        return False, f"{part.name}: {what} at t = {stage + 1}", advice
    if part.y.start <= variable < part.y.stop:
        output = subsystem.outputs[variable - part.y.start]
        what = f"the output {output!r} cannot stay {side} y_{suffix} = {value:g}"
        return False, f"{part.name}: {what} at t = {stage + 1}", "make it soft with y_soft"
    if variable >= (part.rate or part.u).stop:
        return (
            True,
            f"{part.name}: a demand charge cannot be met at t = {stage}",
            "look for other causes first",
        )
    key, start = ("du", part.rate.start) if part.rate and variable >= part.rate.start else ("u", 0)
    if key == "du" and stage + 1 in part.blocked:
        what = f"the input {subsystem.inputs[variable - start]!r} cannot stay as it is"
        return True, f"{part.name}: {what} at t = {stage}", "its bounds change within one of the move_blocks"
    what = f"the input {subsystem.inputs[variable - start]!r} cannot stay {side} {key}_{suffix} = {value:g}"
    advice = "check u_prev against the input and rate bounds"
    if len(part.blocked):
        advice += ", and whether the bounds change within one of the move_blocks"
    return True, f"{part.name}: {what} at t = {stage}", advice
