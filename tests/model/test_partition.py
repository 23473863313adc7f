"""Dividing a network into shards, and into loops."""

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import netdmpc
from netdmpc import examples
from netdmpc._graph import strong_components
from netdmpc.model._partition import partition, reads


@pytest.mark.parametrize("count", [1, 3, 8])
def test_a_partition_is_balanced_cuts_few_links_and_ignores_the_order_of_the_file(count):
    data = examples.power_grid(300).to_dict()
    project = netdmpc.Network.from_dict(data)._project
    shards = partition(project, count)
    assert sorted(name for shard in shards for name in shard) == sorted(data["subsystems"])
    assert all(len(shard) == pytest.approx(300 / count, rel=0.08) for shard in shards)
    home = {name: k for k, shard in enumerate(shards) for name in shard}
    assert (
        np.mean([home[a] != home[b] for a, others in reads(project).items() for b in others]) < 0.01 * count
    )
    data["subsystems"] = dict(reversed(data["subsystems"].items()))
    assert partition(netdmpc.Network.from_dict(data)._project, count) == shards


@pytest.mark.parametrize("seed", range(20))
def test_strong_components_are_those_of_scipy(seed):
    links = np.random.default_rng(seed).random((30, 30)) < 0.05
    labels = connected_components(links, connection="strong")[1]
    found = strong_components({str(k): list(map(str, np.flatnonzero(row))) for k, row in enumerate(links)})
    assert sorted(sorted(map(int, names)) for names in found) == sorted(
        np.flatnonzero(labels == label).tolist() for label in set(labels)
    )
