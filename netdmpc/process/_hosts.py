"""Which process is where, what it controls, and whose key is whose."""

import ipaddress
import os
import re
import socket
from collections.abc import Mapping
from dataclasses import dataclass

from netdmpc._errors import InputError, suggestion
from netdmpc._problems import dotted
from netdmpc.model._partition import partition
from netdmpc.model._project import Project
from netdmpc.net._endpoints import Endpoint
from netdmpc.net._messages import (
    BROKER,
    GATEWAY,
    OPERATOR,
    SIMULATOR,
    gateway_name,
    is_gateway,
    node_name,
    shard_name,
)

# (rank, size) as Open MPI, MPICH and Slurm tell them.
RANK_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_NTASKS"),
)


@dataclass(frozen=True)
class Station:
    """A process's place according to `[hosts]`."""

    host: str
    bind: Endpoint
    advertised: Endpoint
    relay_ports: tuple[int, int] | None = None
    metrics: str | None = None


def needs_simulator(project: Project) -> bool:
    """Whether some site's plant is its part of a simulated one."""
    return project.plant.simulated and any(site.shares_plant for site in project.sites.values())


def stations(project: Project) -> dict[str, Station]:
    """A host's ports count up: three for the broker, then one for each gateway, node and simulator."""
    found = {}
    for name, host in project.hosts.items():
        try:
            address = host.bind or str(ipaddress.ip_address(host.address))
        except ValueError:
            address = "*"
        port = host.port
        # The simulator is last, so that no other port depends on `[plant]`, which not all hosts have.
        for process in [
            *[BROKER] * host.broker,
            *[GATEWAY] * host.plant,
            *map(gateway_name, host.sites),
            *map(node_name, host.subsystems),
            *[SIMULATOR] * (host.broker and needs_simulator(project)),
        ]:
            places = name, Endpoint(address, port), Endpoint(host.address, port)
            if process == BROKER:
                metrics = str(Endpoint(address, host.metrics_port)) if host.metrics_port else None
                found[process], port = Station(*places, (port + 1, port + 2), metrics), port + 3
            else:
                found[process], port = Station(*places), port + 1
        if port > 65536:
            raise InputError(
                f"{project.source}: {dotted(('hosts', name, 'port'))}: leaves too few ports below 65536"
            )
    return found


def broker_from(places: Mapping[str, Station], process: str) -> Endpoint:
    """Where a process finds the broker: a link-local one by the interface of its own host."""
    return places[BROKER].advertised.through(places.get(process, places[BROKER]).advertised.scope)


def _shard_from_environment(shards: int | None) -> str:
    for rank, size in RANK_VARIABLES:
        if rank in os.environ and (shards or size in os.environ):
            return f"{os.environ[rank]}/{shards or os.environ[size]}"
    if shards and (
        ordinal := re.fullmatch(r"[^.]*-(\d+)(\..*)?", os.environ.get("HOSTNAME") or socket.gethostname())
    ):
        return f"{ordinal[1]}/{shards}"
    raise InputError(
        "give --subsystem NAME or --shard K/N, or start under mpirun, srun or a StatefulSet with --shards N"
    )


def _refuse_shards(project: Project, advice: str) -> None:
    if project.sites:
        raise InputError(
            f"{project.source}: sites: cannot be used with shards, since a shard could span sites, "
            f"and each site must go on alone; {advice}".removeprefix(": ")
        )


def claim(
    project: Project, subsystem: str | None, shard: str | None, shards: int | None
) -> tuple[str, list[str]]:
    """A node's process name and its subsystems."""
    if subsystem is not None:
        project.subsystem(subsystem)
        return node_name(subsystem), [subsystem]
    _refuse_shards(project, "start each node with --subsystem NAME")
    text = shard or _shard_from_environment(shards)
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text)
    if not match or int(match[1]) >= int(match[2]):
        raise InputError(f"--shard: {text!r} is not K/N with K from 0 to N − 1")
    index, count = int(match[1]), int(match[2])
    return shard_name(index, count), partition(project, count)[index]


def key_holders(project: Project, shards: int | None = None) -> dict[str, list[str]]:
    """Process -> the subsystems that its key may speak for."""
    gateways = [gateway_name(site) for site in project.sites] or [GATEWAY]
    holders: dict[str, list[str]] = {name: [] for name in (BROKER, *gateways, OPERATOR)}
    holders |= {node_name(name): [name] for name in project.subsystems}
    if shards:
        _refuse_shards(project, "leave out --shards")
        holders |= {shard_name(k, shards): names for k, names in enumerate(partition(project, shards))}
    return holders


def key_holder(name: str, holders: Mapping[str, object], must_exist: bool) -> str:
    """The process that a user means by `name`. "node:gateway" is a subsystem called gateway."""
    process = name if name in holders or name.startswith(("shard:", "node:")) else node_name(name)
    if is_gateway(name) and process not in holders:
        # Its key may be left from a site that is gone, or from before there were sites.
        process = name
    if must_exist and process not in holders:
        raise InputError(f"the project has no {name!r} to make a key for{suggestion(process, holders)}")
    return process
