"""Dividing a network into shards."""

import numpy as np
import pytest

import netdmpc
from netdmpc import examples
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
