"""Outputs and sensors as functions of the states."""

from collections.abc import Container, Mapping
from typing import NamedTuple

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.model._subsystem import Subsystem


class Readout(NamedTuple):
    """offset + Σ C[j]·x_j, in absolute values."""

    C: dict[str, Floats]
    offset: Floats

    def __call__(self, states: Mapping[str, Floats]) -> Floats:
        """For one state of each subsystem, or for rows of them."""
        return sum((states[name] @ block.T for name, block in self.C.items()), self.offset)


def operating_outputs(parts: Mapping[str, Subsystem], name: str) -> Floats:
    part = parts[name]
    if part.y_op is not None:
        return part.y_op
    return _at_operating_point(parts, _blocks(part, parts))


def outputs_of(parts: Mapping[str, Subsystem], name: str, present: Container[str]) -> Readout:
    blocks = _blocks(parts[name], present)
    return Readout(blocks, operating_outputs(parts, name) - _at_operating_point(parts, blocks))


def sensors_of(parts: Mapping[str, Subsystem], name: str, present: Container[str]) -> Readout:
    part, outputs = parts[name], outputs_of(parts, name, present)
    n, place = len(part.states), {signal: k for k, signal in enumerate(part.states + part.outputs)}
    rows = [place[signal] for signal in part.measured]
    blocks = {
        other: np.vstack([np.eye(n, block.shape[1]) * (other == name), block])[rows]
        for other, block in outputs.C.items()
    }
    return Readout(
        {other: block for other, block in blocks.items() if other == name or block.any()},
        np.concatenate([np.zeros(n), outputs.offset])[rows],
    )


def readings(parts: Mapping[str, Subsystem], states: Mapping[str, Floats]) -> dict[str, Floats]:
    """What the sensors show at these states, where only these subsystems are plugged in."""
    return {
        name: x if parts[name].measured == parts[name].states else sensors_of(parts, name, states)(states)
        for name, x in states.items()
    }


def of_sensors(part: Subsystem, of_states: Floats, of_outputs: Floats) -> Floats:
    if part.measured == part.states:
        return of_states
    known = part.states + part.outputs
    return np.concatenate([of_states, of_outputs])[[known.index(signal) for signal in part.measured]]


def states_among(part: Subsystem, measured: Floats) -> Floats:
    """NaN for a state that has no sensor."""
    if part.measured == part.states:
        return measured
    known = dict(zip(part.measured, measured.tolist(), strict=True))
    return np.array([known.get(state, np.nan) for state in part.states])


def _blocks(part: Subsystem, present: Container[str]) -> dict[str, Floats]:
    links = {other: link for other, link in sorted(part.links.items()) if other in present}
    own = sum((link.C_self for link in links.values() if link.C_self is not None), part.C)
    return {part.name: own} | {other: link.C for other, link in links.items() if link.C.any()}


def _at_operating_point(parts: Mapping[str, Subsystem], blocks: Mapping[str, Floats]) -> Floats:
    return np.sum([block @ parts[name].x_op for name, block in blocks.items()], axis=0)
