"""Processes under a launcher or a supervisor."""

import os
import secrets
import socket
import subprocess

import pytest

import netdmpc
from netdmpc import examples
from netdmpc.model._partition import partition
from netdmpc.process._hosts import claim
from tests import hosts
from tests.deploy.test_deployment import needs
from tests.deploy.test_supervision import PROJECT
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


@pytest.fixture
def two_hosts(system):
    """Namespaces on a cable whose ends have different names. The first is called `head`, as on Debian."""
    if reason := hosts.missing():
        pytest.skip(reason)
    prefix = f"netdmpc-{secrets.token_hex(3)}-"

    def ip(host, command):
        subprocess.run(["ip", "-n", prefix + host, *command.split()], check=True)

    for host in ("near", "far"):
        subprocess.run(["ip", "netns", "add", prefix + host], check=True)
        system.callback(subprocess.run, ["ip", "netns", "delete", prefix + host])
    ip("near", f"link add near-0 type veth peer name far-0 netns {prefix}far")
    for k, (host, head) in enumerate({"near": "127.0.1.1", "far": "10.0.0.1"}.items(), 1):
        ip(host, f"address add 10.0.0.{k}/24 dev {host}-0")
        if has_ipv6():
            ip(host, f"link set {host}-0 addrgenmode none")
            ip(host, f"address add fe80::{k}/64 dev {host}-0 nodad")
        ip(host, f"link set {host}-0 up")
        ip(host, "link set lo up")
        (system.folder / host).write_text(f"{head} head\n")

    def start(host, *arguments):
        # `ip netns exec` gives the command its own mounts.
        named = ["sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"', system.folder / host]
        return system.spawn(["ip", "netns", "exec", prefix + host, *named, *COMMAND, *arguments])

    return start


@pytest.mark.parametrize(
    "broker",
    ["head", pytest.param("[fe80::1%{}-0]", marks=pytest.mark.skipif(not has_ipv6(), reason="no IPv6"))],
)
def test_a_hosts_own_name_and_link_local_addresses_work_across_hosts(broker, two_hosts, system):
    file = write(system.folder / "project.json", PROJECT)
    near, far = (f"tcp://{broker.format(host)}:5570" for host in ("near", "far"))
    system.finishes(
        two_hosts("near", "broker", file, "--bind", near, "--out", system.out, "--insecure"),
        two_hosts("near", "plant", file, "--broker", near, "--steps", 2, "--insecure"),
        two_hosts("far", "node", file, "--broker", far, "--subsystem", "tank", "--insecure"),
    )
    assert netdmpc.load_run(system.out).summary["solved_steps"] == 2


def test_an_address_that_is_not_up_yet_may_pass(two_hosts, system):
    process = two_hosts("near", "broker", POWER, "--bind", "10.0.0.9:*", "--out", system.out, "--insecure")
    system.finishes(process, status=1)
    assert "cannot listen" in system.log(process)
