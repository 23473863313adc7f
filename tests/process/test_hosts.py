"""Processes under a launcher or a supervisor."""

import os
import socket
import subprocess

import pytest

import netdmpc
from netdmpc import examples
from netdmpc.model._partition import partition
from netdmpc.process._hosts import claim
from tests.deploy.test_deployment import needs
from tests.launch.test_closed_loop import POWER
from tests.processes import COMMAND, assert_same_trajectory, cli, write


@needs("mpirun")
def test_mpirun_spreads_200_subsystems_over_four_shards(system):
    file = write(
        system.folder / "grid.json", examples.power_grid(200).to_dict() | {"network": {"timeout": 10.0}}
    )
    system.secure(file)
    cli("keys", file, "--out", system.keys, "--shards", 4)
    broker = system.broker(file)
    loopback_only = {
        "OMPI_MCA_oob_tcp_if_include": "lo",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    as_root = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    command = ["mpirun", "-n", 4, *COMMAND, "node", file, "--broker", system.endpoint, *system.common]
    nodes = system.spawn(command, env=os.environ | loopback_only | as_root, stdin=subprocess.DEVNULL)
    system.callback(lambda: (nodes.terminate(), nodes.wait(10)))
    system.finishes(system.plant(file, "--steps", 5), broker, nodes)
    assert {event["process"] for event in system.events("joined")} == {
        "gateway",
        *(f"shard:{k}/4" for k in range(4)),
    }
    assert_same_trajectory(netdmpc.load_run(system.out), netdmpc.simulate(netdmpc.load(file), 5))


@pytest.mark.parametrize(
    ("environment", "shards"),
    [
        ({"SLURM_PROCID": "1", "SLURM_NTASKS": "2"}, None),
        ({"PMI_RANK": "1", "PMI_SIZE": "2"}, None),
        ({"HOSTNAME": "nodes-1"}, 2),
    ],
)
def test_the_shard_comes_from_the_launcher(environment, shards, monkeypatch):
    for key, value in environment.items():
        monkeypatch.setenv(key, value)
    project = netdmpc.load(POWER)._project
    assert (
        claim(project, None, None, shards)
        == claim(project, None, "1/2", None)
        == ("shard:1/2", partition(project, 2)[1])
    )


def has_ipv6():
    try:
        with socket.socket(socket.AF_INET6) as probe:
            probe.bind(("::1", 0))
    except OSError:
        return False
    return True


@pytest.mark.parametrize(
    "host", ["localhost", pytest.param("[::1]", marks=pytest.mark.skipif(not has_ipv6(), reason="no IPv6"))]
)
def test_host_names_and_ipv6_work_and_supervisors_get_a_pulse(host, system):
    broker = system.broker(POWER, bind=f"tcp://{host}:*")
    watchdog = system.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    watchdog.bind(str(system.folder / "notify"))
    watchdog.settimeout(30)
    supervised = os.environ | {
        "NOTIFY_SOCKET": watchdog.getsockname(),
        "NETDMPC_HEALTH_FILE": str(system.folder / "alive"),
    }
    node = system.start(
        "node", POWER, "--shard", "0/1", "--broker", system.endpoint, "--advertise", host, env=supervised
    )
    system.finishes(system.plant(POWER, "--steps", 3), broker, node)
    assert host in system.endpoint and netdmpc.load_run(system.out).summary["solved_steps"] == 3
    assert watchdog.recv(100) == b"WATCHDOG=1" and (system.folder / "alive").exists()
