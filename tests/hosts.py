"""Several hosts on this machine, as network namespaces on a bridge of their own. Needs root."""

import os
import secrets
import shlex
import shutil
import subprocess
from functools import cache

from tests.processes import COMMAND, cli, example, until, write

ADDRESSES = {"centre": "10.0.0.1", "west": "10.0.0.2", "east": "10.0.0.3"}
HOSTS = {
    "centre": {"address": ADDRESSES["centre"], "broker": True, "plant": True},
    "west": {"address": ADDRESSES["west"], "subsystems": ["area1", "area2"]},
    "east": {"address": ADDRESSES["east"], "subsystems": ["area3", "area4"], "port": 6000},
}


SITES = {"west": ["area1"], "middle": ["area2", "area3"], "east": ["area4"]}
SITE_HOSTS = {"centre": {"address": "10.0.0.1", "broker": True}} | {
    site: {"address": f"10.0.0.{k}", "sites": [site], "subsystems": names}
    for k, (site, names) in enumerate(SITES.items(), 2)
}


@cache
def missing():
    """Why namespaces cannot be made here, if so."""
    if os.geteuid() != 0:
        return "network namespaces need root"
    if not all(map(shutil.which, ("ip", "nft", "unshare"))):
        return "needs iproute2 and nftables"
    return (
        "this kernel allows no network namespaces"
        if subprocess.run(["unshare", "--net", "true"]).returncode
        else None
    )


def unit_arguments(unit, bundle, state):
    """A unit's own command line, with the bundle where it lies instead of where it would be installed."""
    (line,) = (line for line in unit.read_text().splitlines() if line.startswith("ExecStart="))
    return [
        word.replace("/etc/netdmpc", str(bundle)).replace("/var/lib/netdmpc", str(state))
        for word in shlex.split(line)[2:]
    ]


class Site:
    """The power network on several hosts, from its systemd bundles."""

    def __init__(self, system, delay_ms=0, hosts=HOSTS):
        self._hosts = hosts
        self._addresses = {name: host["address"] for name, host in hosts.items()}
        self._system, self._prefix = system, f"netdmpc-{secrets.token_hex(3)}-"
        for host in ("switch", *hosts):
            subprocess.run(["ip", "netns", "add", self._prefix + host], check=True)
            system.callback(subprocess.run, ["ip", "netns", "delete", self._prefix + host])
        self._ip("switch", "link add lan up type bridge")
        for host, address in self._addresses.items():
            self._ip("switch", f"link add {host} up type veth peer name eth0 netns {self._prefix}{host}")
            self._ip(host, f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up")
            if delay_ms:
                # Whole milliseconds only, which add up between west and east.
                self._delay(host, (delay_ms + (host == "west")) // 2)
            else:
                self._ip("switch", f"link set {host} master lan")

    def inside(self, host, *command):
        return ["ip", "netns", "exec", self._prefix + host, *map(str, command)]

    def run(self, host, *command):
        done = subprocess.run(self.inside(host, *command), capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def start(self, keep=lambda argument: True, **tables):
        folder, self.commands = self._system.folder, {}
        self.file = write(folder / "project.toml", example("power", hosts=self._hosts, **tables))
        cli("deploy", self.file, "--target", "systemd", "--out", folder / "site")
        for host in self._hosts:
            for unit in (folder / "site" / host).glob("*.service"):
                arguments = filter(keep, unit_arguments(unit, unit.parent, folder))
                self.commands[unit.stem.removeprefix("netdmpc-")] = self.inside(host, *COMMAND, *arguments)
        return [self._system.spawn(command) for command in self.commands.values()]

    def operate(self, *arguments):
        keys = self._system.folder / "site" / "keys"
        return self.run(
            "west", *COMMAND, *arguments, "--broker", f"tcp://{ADDRESSES['centre']}:5570", "--keys", keys
        )

    def cut(self, host, other):
        """Drop all packets between two hosts, telling neither."""
        rules = f"chain in {{ type filter hook input priority 0; ip saddr {ADDRESSES[other]} drop; }}; "
        rules += f"chain out {{ type filter hook output priority 0; ip daddr {ADDRESSES[other]} drop; }};"
        self.run(host, "nft", f"table inet cut {{ {rules} }}")

    def cut_off(self, host, but_port):
        """Drop all packets of a host's network but those of one port, which stands for its plant link."""
        rules = "".join(
            f"chain {hook} {{ type filter hook {hook} priority 0; "
            f"tcp {end} {but_port} accept; {way} eth0 drop; }}; "
            for hook, end, way in (("input", "sport", "iifname"), ("output", "dport", "oifname"))
        )
        self.run(host, "nft", f"table inet cut {{ {rules} }}")

    def mend(self, host):
        self.run(host, "nft", "delete table inet cut")

    def _ip(self, host, *commands):
        for command in commands:
            self.run(host, "ip", *command.split())

    def _delay(self, host, milliseconds):
        """Through a pair of tap devices and VDE's wirefilter, which needs no netem in the kernel."""
        near, far, bridge, control = (
            f"{host}-a",
            f"{host}-b",
            f"{host}-br",
            self._system.folder / f"{host}.vde",
        )
        self._ip("switch", f"link add {bridge} up type bridge", f"link set {host} master {bridge}")
        for tap, master in ((near, bridge), (far, "lan")):
            self._ip("switch", f"tuntap add {tap} mode tap", f"link set {tap} up master {master}")
        self._system.spawn(
            self.inside("switch", "vde_switch", "--hub", "--tap", near, "--sock", control),
            stdin=subprocess.PIPE,
        )
        until((control / "ctl").exists)
        self._system.spawn(
            self.inside("switch", "wirefilter", "-v", f"{control}:tap://{far}", "-d", milliseconds),
            stdin=subprocess.PIPE,
        )
