"""One large state-space model, cut into subsystems."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from netdmpc._problems import Invalid, Problems
from netdmpc.project import _numbers
from netdmpc.project._network import Network
from netdmpc.project._systems import state_space

Groups = Mapping[str, Iterable[int]]


def split(
    A: Any,
    B: Any = None,
    *,
    states: Groups,
    inputs: Groups,
    sample_time: float,
    horizon: int,
    time: str,
    disturbances: Groups | None = None,
    subsystems: Mapping[str, Mapping[str, Any]] | None = None,
) -> Network:
    """A network with a link for each block of (A, B) that is not zero.

    A and B are arrays or file names, or A is a state-space object. `states` gives each
    subsystem's indices, from 0, and must use each once. `inputs` and `disturbances` give columns
    of B; a column in neither is held at zero. `subsystems` holds further keys for each subsystem,
    such as weights, which are otherwise 1.
    """
    problems = Problems()
    with problems.at("A"):
        if B is None:
            A, B = state_space(A, time, sample_time)
        a = _numbers.matrix(_numbers.array(A, Path.cwd()), None, None)
        _numbers.matrix(a, len(a), len(a))
    problems.check()
    with problems.at("B"):
        b = _numbers.matrix(_numbers.array(B, Path.cwd()), len(a), None)
    problems.check()
    rows, columns, known = (
        {name: list(group) for name, group in (groups or {}).items()}
        for groups in (states, inputs, disturbances)
    )
    with problems.at("states"):
        if left_out := set(range(len(a))) - _distinct(rows.values(), len(a)):
            raise Invalid(f"no subsystem has the state {min(left_out)}; A has {len(a)}, counted from 0")
    with problems.at("inputs"):
        _distinct([*columns.values(), *known.values()], b.shape[1])
    for name in {*columns, *known, *(subsystems or ())} - rows.keys():
        problems.add(("states",), f"has no entry for {name!r}")
    problems.check()

    tables = {}
    for name, own in rows.items():
        links = {}
        for other in rows:
            parts = (("A", a, rows), ("B", b, columns), ("E", b, known))
            blocks = {
                key: whole[np.ix_(own, groups[other])] for key, whole, groups in parts if groups.get(other)
            }
            if blocks := {key: block for key, block in blocks.items() if other == name or block.any()}:
                links[other] = blocks
        table: dict[str, Any] = {
            **links.pop(name, {}),
            "Q": 1,
            "from": links,
            "states": [f"x{k}" for k in own],
        }
        if columns.get(name):
            table |= {"R": 1, "inputs": [f"u{k}" for k in columns[name]]}
        tables[name] = table | dict((subsystems or {}).get(name, {}))
    return Network.from_dict(
        {"sample_time": sample_time, "horizon": horizon, "time": time, "subsystems": tables}
    )


def _distinct(groups: Iterable[list[int]], size: int) -> set[int]:
    seen: set[int] = set()
    for index in (index for group in groups for index in group):
        if not isinstance(index, int | np.integer) or not 0 <= index < size:
            raise Invalid(f"{index!r} is no index from 0 to {size - 1}")
        if index in seen:
            raise Invalid(f"the index {index} is used twice")
        seen.add(int(index))
    return seen
