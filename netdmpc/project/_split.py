"""One large state-space model, cut into subsystems."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from netdmpc._arrays import Floats
from netdmpc._errors import no_such
from netdmpc._problems import Invalid, Problems
from netdmpc.project import _numbers
from netdmpc.project._containers import check_size
from netdmpc.project._coupling_strength import strengths
from netdmpc.project._grouping import group
from netdmpc.project._limits import MAX_ARRAY_ENTRIES, MAX_SIGNALS, MAX_SUBSYSTEMS
from netdmpc.project._matrix_files import read_matrix
from netdmpc.project._network import Network
from netdmpc.project._systems import state_space

Groups = Mapping[str, Iterable[int]]
Indices = dict[str, list[int]]


def split(
    A: Any,
    B: Any = None,
    *,
    states: Groups | None = None,
    inputs: Groups | None = None,
    parts: int | None = None,
    sample_time: float,
    horizon: int,
    time: str,
    disturbances: Groups | Iterable[int] | None = None,
    subsystems: Mapping[str, Mapping[str, Any]] | None = None,
) -> Network:
    """A network with a link for each block of (A, B) that is not zero.

    A and B are arrays, sparse matrices or file names, or A is a state-space object. `states` gives
    each subsystem's indices, from 0, and must use each once. `inputs` and `disturbances` give columns
    of B; a column in neither is held at zero. `subsystems` holds further keys for each subsystem,
    such as weights, which are otherwise 1.

    `parts`, in place of `states` and `inputs`, finds that many subsystems, named part1, part2 and so
    on. `disturbances` is then a plain list of columns, and all other columns are inputs.
    """
    problems = Problems()
    with problems.at("A"):
        if B is None:
            A, B = state_space(A, time, sample_time)
        a = _sparse(A, None)
        if a.shape[0] != a.shape[1] or not a.shape[0]:
            raise Invalid(f"is {_numbers.describe(a.shape)}, but must be square and not empty")
    problems.check()
    with problems.at("B"):
        b = _sparse(B, a.shape[0])
    for key, value in (("states", states), ("inputs", inputs)):
        if (value is None) == (parts is None):
            problems.add(
                (key,), "is required, unless parts is given" if value is None else "cannot go with parts"
            )
    problems.check()
    if parts is None:
        rows, columns, known = _given(b.shape, states, inputs, disturbances, problems)
    else:
        rows, columns, known = _found(a, b, parts, disturbances, problems)
    for name in {*columns, *known, *(subsystems or ())} - rows.keys():
        if parts is None:
            problems.add(("states",), f"has no entry for {name!r}")
        else:
            problems.add(("subsystems",), no_such("subsystem", name, rows))
    problems.check()

    tables: dict[str, dict[str, Any]] = {}
    for name, own in rows.items():
        tables[name] = {"Q": 1, "from": {}, "states": [f"x{k}" for k in own]}
        if columns.get(name):
            tables[name] |= {"R": 1, "inputs": [f"u{k}" for k in columns[name]]}
        if parts and known.get(name):
            tables[name]["disturbances"] = [f"d{k}" for k in known[name]]
    for key, whole, groups in (("A", a, rows), ("B", b, columns), ("E", b, known)):
        with problems.at("states" if parts is None else "parts"):
            for name, other, block in _blocks(whole, rows, groups):
                (tables[name] if other == name else tables[name]["from"].setdefault(other, {}))[key] = block
    problems.check()
    rank = {name: k for k, name in enumerate(rows)}
    for name, table in tables.items():
        table["from"] = {other: table["from"][other] for other in sorted(table["from"], key=rank.__getitem__)}
        table |= (subsystems or {}).get(name, {})
    return Network.from_dict(
        {"sample_time": sample_time, "horizon": horizon, "time": time, "subsystems": tables}
    )


def _sparse(value: Any, rows: int | None) -> Any:
    """A checked copy with no stored zeros, which would count as couplings."""
    if isinstance(value, str):
        value = read_matrix(value, Path.cwd())
    if not sparse.issparse(value) or value.ndim != 2:
        return sparse.csr_array(_numbers.matrix(_numbers.array(value, None), rows, None))
    check_size((max(value.shape),))
    _numbers.matrix(value, rows, None)
    result = sparse.csr_array(value, copy=True)
    result.sum_duplicates()
    result.data = _numbers.array(result.data, None)
    result.eliminate_zeros()
    return result


def _given(
    shape: tuple[int, int], states: Any, inputs: Any, disturbances: Any, problems: Problems
) -> list[Indices]:
    found = []
    for key, groups in (("states", states), ("inputs", inputs), ("disturbances", disturbances)):
        with problems.at(key):
            if not isinstance(groups, Mapping) and groups is not None and (groups or key == "states"):
                raise Invalid("must give the indices of each subsystem by its name")
            found.append({name: _listed(indices) for name, indices in (groups or {}).items()})
    problems.check()
    rows, columns, known = found
    with problems.at("states"):
        if left_out := set(range(shape[0])) - _distinct(rows.values(), shape[0]):
            raise Invalid(f"no subsystem has the state {min(left_out)}; A has {shape[0]}, counted from 0")
    with problems.at("inputs"):
        _distinct([*columns.values(), *known.values()], shape[1])
    return found


def _found(a: Any, b: Any, parts: int, disturbances: Any, problems: Problems) -> list[Indices]:
    size, width = b.shape
    with problems.at("parts"):
        fewest, most = -(-size // MAX_SIGNALS), min(size, MAX_SUBSYSTEMS)
        if isinstance(parts, bool) or not isinstance(parts, int | np.integer) or not fewest <= parts <= most:
            raise Invalid(f"is {parts!r}, but {size} states need a whole number from {fewest} to {most}")
    with problems.at("disturbances"):
        if isinstance(disturbances, Mapping) and disturbances:
            raise Invalid("with parts, list the columns of B without names")
        marked = _distinct([_listed(() if disturbances is None else disturbances)], width)
    problems.check()

    graph, units = strengths(a)
    labels = group(graph, int(parts), a.diagonal())
    owners = _most_driven(b, labels, units)
    names = [f"part{k + 1}" for k in range(parts)]
    rows, columns, known = found = [{name: list[int]() for name in names} for _ in range(3)]
    for state, label in enumerate(labels):
        rows[names[label]].append(state)
    for column, label in enumerate(owners):
        (known if column in marked else columns)[names[label]].append(column)
    return found


def _most_driven(b: Any, labels: Any, units: Floats) -> Any:
    """For each column of B, the part in which it is longest, in balanced units."""
    entries = b.tocoo()
    if not entries.nnz:
        return np.zeros(b.shape[1], int)
    # In logarithms, since the units can span many orders along a chain.
    logs, tops = np.log(np.abs(entries.data)) - units[entries.row], np.full(b.shape[1], -np.inf)
    np.maximum.at(tops, entries.col, logs)
    squares = np.exp(2 * (logs - tops[entries.col])), (entries.col, labels[entries.row])
    return np.ravel(sparse.csr_array(squares, shape=(b.shape[1], labels.max() + 1)).argmax(axis=1))


def _blocks(whole: Any, rows: Indices, groups: Indices) -> Iterator[tuple[str, str, Floats]]:
    """The blocks on the diagonal, and the others that are not zero, in one pass over the entries."""
    names = list(rows)
    row_of, down, heights = _places([rows[name] for name in names], whole.shape[0])
    column_of, across, widths = _places([groups.get(name, []) for name in names], whole.shape[1])
    entries = whole.tocoo()
    used = column_of[entries.col] >= 0
    i, j = entries.row[used], entries.col[used]
    keys = row_of[i] * len(names) + column_of[j]
    present = np.union1d(keys, np.flatnonzero(widths) * (len(names) + 1))
    owners, sources = np.divmod(present, len(names))
    starts = np.concatenate([[0], np.cumsum(heights[owners] * widths[sources])])
    if starts[-1] > MAX_ARRAY_ENTRIES:
        raise Invalid(
            f"the subsystems' matrices would hold {starts[-1]:,} entries, past the limit of "
            f"{MAX_ARRAY_ENTRIES:,}; make the subsystems smaller"
        )
    flat = np.zeros(starts[-1])
    flat[starts[np.searchsorted(present, keys)] + down[i] * widths[column_of[j]] + across[j]] = entries.data[
        used
    ]
    for owner, source, block in zip(owners, sources, np.split(flat, starts[1:-1]), strict=False):
        yield names[owner], names[source], block.reshape(heights[owner], widths[source])


def _places(groups: list[list[int]], size: int) -> tuple[Any, Any, Any]:
    """Each index's group, or -1, and its position there; and the groups' sizes."""
    owners, positions = np.full(size, -1), np.zeros(size, int)
    for k, indices in enumerate(groups):
        owners[indices], positions[indices] = k, range(len(indices))
    return owners, positions, np.array([len(indices) for indices in groups])


def _listed(indices: Any) -> list[int]:
    if isinstance(indices, str) or not np.iterable(indices):
        raise Invalid(f"{indices!r} is no list of indices")
    return list(indices)


def _distinct(groups: Iterable[list[int]], size: int) -> set[int]:
    seen: set[int] = set()
    for index in (index for indices in groups for index in indices):
        if isinstance(index, bool) or not isinstance(index, int | np.integer) or not 0 <= index < size:
            raise Invalid(f"{index!r} is no index from 0 to {size - 1}")
        if index in seen:
            raise Invalid(f"the index {index} is used twice")
        seen.add(int(index))
    return seen
