"""A shard's part of the matrix [[D, Aᵀ], [A, 0]], which applies L = A D⁻¹ Aᵀ without dividing by D.

A link between two shards goes through its signals: the source has the rows s − V·y = 0, and the reader
U·s in place of the link. They are eliminated by the lowest shard of the tree that has both ends below it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from netdmpc._arrays import Floats, Indices
from netdmpc.solver._standard_form import Block
from netdmpc.solver._workspace import Workspace
from netdmpc.solver.metrics._analysis import Pattern
from netdmpc.solver.metrics._signals import Link

# An input is light if its weight is this small beside what its rows pass on to it at once.
LIGHT = 1e-4


@dataclass(frozen=True)
class Cut:
    """The links between shards that one shard deals with."""

    # Of its own links: U where it is the reader, and V where it is the source.
    reads: Mapping[Link, Floats]
    gives: Mapping[Link, Floats]
    # The number of signals, of the links that it eliminates and of those that it passes up.
    closed: Mapping[Link, int]
    crossing: Mapping[Link, int]
    # What each child passes up.
    children: Sequence[Sequence[Link]]


def kkt_pattern(blocks: Mapping[str, Block], w: Workspace, cut: Cut) -> tuple[Pattern, Indices, Indices]:
    """The pattern, and the unknown for each slot of the variables and of the rows; −1 if there is none."""
    stages = w.stages
    variables, rows = np.full(len(w.primal.y), -1), np.full(len(w.dual.z), -1)
    count, paired = 0, []
    for name, block in blocks.items():
        own, unknown = w.variables.view(variables, name)[:, 1:], block.unknown
        own[unknown] = 2 * np.arange(count, count := count + int(unknown.sum()))
        w.rows.view(rows, name)[:, 1:] = own[block.defined] + 1
        paired.append(np.repeat(np.isin(np.arange(len(own)), block.defined), unknown.sum(axis=1)))
    signals = {}
    for link, rank in (*cut.closed.items(), *cut.crossing.items()):
        signals[link] = np.full((rank, stages + 1), -1)
        signals[link][:, 1:] = 2 * np.arange(count, count := count + rank * stages).reshape(rank, stages)
        paired.append(np.ones(rank * stages, bool))

    entries = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]

    def enter(matrix: Floats, lines: Indices, columns: Indices) -> None:
        lag, row, column = np.nonzero(matrix)
        right = columns[column[:, None], np.arange(1, stages + 1) - lag[:, None]].ravel()
        kept = right >= 0
        entries.append(
            (lines[row, 1:].ravel()[kept], right[kept], np.repeat(matrix[lag, row, column], stages)[kept])
        )

    for name, block in blocks.items():
        for source, link_matrix in block.links.items():
            if source in blocks:
                enter(link_matrix, w.rows.view(rows, name), w.variables.view(variables, source))
            else:
                enter(cut.reads[name, source], w.rows.view(rows, name), signals[name, source])
    for link, mix in cut.gives.items():
        enter(np.eye(len(mix))[None], signals[link] + 1, signals[link])
        enter(-mix[None], signals[link] + 1, w.variables.view(variables, link[1]))

    row, column, value = map(np.concatenate, zip(*entries, strict=True))
    weight, pairs = np.zeros(count), np.concatenate(paired)
    weight[variables[variables >= 0] // 2] = w.primal.weight[variables >= 0]
    light = ~pairs & (weight <= LIGHT * np.bincount(column // 2, value**2 * weight[row // 2], count))
    cliques = [
        np.concatenate([np.zeros(0, np.int64), *(signals[link][:, 1:].ravel() // 2 for link in links)])
        for links in cut.children
    ]
    return (
        Pattern(pairs, light, stages * sum(cut.crossing.values()), (row, column, value), cliques),
        variables,
        rows,
    )
