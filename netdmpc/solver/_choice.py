"""Which metric an island uses when the setting is `auto`. All shards reach the same answer."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from netdmpc._settings import SolverSettings
from netdmpc.solver._communicator import Communicator, Rounds
from netdmpc.solver._standard_form import Block, Columns
from netdmpc.solver._topology import Topology
from netdmpc.solver.metrics._signals import Link, elimination_cost, split_link

# What one factorisation of `tree` may take with a node per block: the work that cannot run side by
# side, the largest message, and the entries of one block's rows over the horizon.
MOST_FLOPS, MOST_BYTES, MOST_ENTRIES = 1e10, 16e6, 5e6


class Choice(NamedTuple):
    metric: str
    reason: str


def choose_metric(
    communicator: Communicator, blocks: Mapping[str, Block], columns: Columns, settings: SolverSettings
) -> Rounds[Choice]:
    topology, stages = communicator.topology, next(iter(blocks.values())).weights.shape[1]
    if settings.algorithm == "parallel":
        return Choice("parallel", "Algorithm 4 has its own")
    if settings.metric in ("auto", "tree") and topology.sweep > (settings.max_exchanges or topology.sweep):
        return Choice("overlap", f"a sweep of tree takes {topology.sweep} exchanges, more than max_exchanges")
    if settings.metric != "auto":
        return Choice(settings.metric, "as set")
    # A large mesh needs no closer look.
    links = {(reader, source): 1 for reader in topology.names for source in topology.sources[reader]}
    if (choice := _weigh(topology, links, stages, "at least ")).metric != "tree":
        return choice

    def conclude(everyone: list[Any]) -> Choice:
        if (entries := max(entries for _, entries, _ in everyone)) > MOST_ENTRIES:
            return Choice(
                "overlap", f"one subsystem has {entries:,} entries over the horizon, too many for tree"
            )
        ranks = {(reader, name): rank for name, _, own in everyone for reader, rank in own.items()}
        return _weigh(topology, dict(sorted(ranks.items())), stages, "")

    facts = [
        (
            name,
            stages * sum(int(np.count_nonzero(link)) for link in block.links.values()),
            {
                reader: len(split_link(link, block)[1])
                for reader, link in columns[name].items()
                if reader != name
            },
        )
        for name, block in blocks.items()
    ]
    return Choice(*(yield from communicator.agree(facts, conclude)))


def _weigh(topology: Topology, ranks: Mapping[Link, int], stages: int, bound: str) -> Choice:
    flops, message = elimination_cost(ranks, stages, topology.tree.parents, topology.tree.levels)
    cost = f"{bound}{flops / 1e6:,.0f} Mflop between the nodes and messages of {message / 1e3:,.0f} kB"
    if flops > MOST_FLOPS or message > MOST_BYTES:
        limits = f"{MOST_FLOPS / 1e6:,.0f} Mflop and {MOST_BYTES / 1e3:,.0f} kB"
        return Choice("overlap", f"a factorisation of tree would take {cost}; the limits are {limits}")
    return Choice("tree", f"a factorisation takes {cost}, and a sweep {topology.sweep} exchanges")
