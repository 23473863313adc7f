"""Checks that span several keys."""

from collections.abc import Mapping

from netdmpc._errors import no_such
from netdmpc._problems import Problems
from netdmpc._settings import HostTable
from netdmpc.model._subsystem import Subsystem


def check_hosts(
    hosts: Mapping[str, HostTable], subsystems: Mapping[str, Subsystem], problems: Problems
) -> None:
    if not hosts:
        return
    for role in ("broker", "plant"):
        if (count := sum(getattr(host, role) for host in hosts.values())) != 1:
            problems.add(("hosts",), f"exactly one host must have {role} = true, not {count}")
    placed: dict[str, str] = {}
    for host_name, host in hosts.items():
        key = ("hosts", host_name, "subsystems")
        for name in host.subsystems:
            if name not in subsystems:
                problems.add(key, no_such("subsystem", name, subsystems))
            elif name in placed:
                problems.add(key, f"{name!r} is already on the host {placed[name]!r}")
            placed[name] = host_name
    if missing := subsystems.keys() - placed.keys():
        problems.add(("hosts",), f"no host runs {', '.join(map(repr, sorted(missing)[:5]))}")
