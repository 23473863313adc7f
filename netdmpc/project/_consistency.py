"""Checks that span several keys."""

from collections.abc import Collection, Mapping

from netdmpc._errors import no_such
from netdmpc._problems import Problems
from netdmpc._settings import HostTable


def check_hosts(
    hosts: Mapping[str, HostTable], subsystems: Collection[str], sites: Collection[str], problems: Problems
) -> None:
    if not hosts:
        return
    for role in ("broker",) if sites else ("broker", "plant"):
        if (count := sum(getattr(host, role) for host in hosts.values())) != 1:
            problems.add(("hosts",), f"exactly one host must have {role} = true, not {count}")
    for name, host in hosts.items():
        if sites and host.plant:
            problems.add(
                ("hosts", name, "plant"),
                "does not apply with sites, which each have a gateway; "
                'name those that run here, as in sites = ["NAME"]',
            )
        elif host.sites and not sites:
            problems.add(
                ("hosts", name, "sites"), "needs a [sites.NAME] table for each; the project has none"
            )
    if missing := _unplaced(hosts, "subsystem", subsystems, problems):
        problems.add(("hosts",), f"no host runs {missing}")
    if sites and (missing := _unplaced(hosts, "site", sites, problems)):
        problems.add(("hosts",), f"no host runs the gateway of {missing}; add each to one host's sites")


def _unplaced(hosts: Mapping[str, HostTable], kind: str, names: Collection[str], problems: Problems) -> str:
    """The first few that no host lists. Those that are unknown or listed twice are noted."""
    placed: dict[str, str] = {}
    for host_name, host in hosts.items():
        key = ("hosts", host_name, f"{kind}s")
        for name in getattr(host, f"{kind}s"):
            if name not in names:
                problems.add(key, no_such(kind, name, names))
            elif name in placed:
                problems.add(key, f"{name!r} is already on the host {placed[name]!r}")
            placed[name] = host_name
    return ", ".join(map(repr, sorted(set(names) - placed.keys())[:5]))
