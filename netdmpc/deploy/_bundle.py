"""What one host needs, whatever starts its processes."""

import hmac
from dataclasses import dataclass
from pathlib import Path

from netdmpc._settings import HostTable
from netdmpc.net._endpoints import Endpoint
from netdmpc.net._keys import slug
from netdmpc.net._messages import BROKER, SIMULATOR, is_gateway
from netdmpc.process._hosts import Station

PROJECT, KEYS, SECRETS = "project.json", "keys", "secrets"
# Where the bundle, the run folder and the cache are on the host, or in a container.
HOME, RUNS, CACHE = "/etc/netdmpc", "/var/lib/netdmpc", "/var/cache/netdmpc"
USER_ID = 10001
HEALTH_PATH = "/tmp/alive"


@dataclass(frozen=True)
class Service:
    process: str
    station: Station
    broker: Endpoint
    # For a site's gateway whose plant is simulated.
    simulator: Endpoint | None = None
    # What its plant needs, by the names in the bundle.
    files: tuple[str, ...] = ()
    secrets: tuple[str, ...] = ()
    variables: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return slug(self.process)

    @property
    def key(self) -> str:
        """The name of its key files."""
        return BROKER if self.process == SIMULATOR else self.name

    @property
    def arguments(self) -> list[str]:
        project, own = f"{HOME}/{PROJECT}", self.station
        common = [f"--bind={own.bind}", f"--keys={HOME}/{KEYS}", "--log-format=json"]
        if self.process == SIMULATOR:
            return ["simulator", project, *common]
        common.append("--supervised")
        if self.process == BROKER:
            relay = ["--relay-ports", *map(str, own.relay_ports or ())]
            return [
                "broker",
                project,
                f"--out={RUNS}/run",
                *relay,
                *[f"--metrics={own.metrics}"] * bool(own.metrics),
                *common,
            ]
        common = [f"--broker={self.broker}", f"--advertise={own.advertised.host}", *common]
        if is_gateway(self.process):
            site = self.process.partition(":")[2]
            options = [f"--site={site}"] * bool(site) + [f"--simulator={self.simulator}"] * bool(
                self.simulator
            )
            return ["plant", project, *options, "--realtime", *common]
        return ["node", project, f"--subsystem={self.process.removeprefix('node:')}", *common]


@dataclass(frozen=True)
class Bundle:
    name: str
    host: HostTable
    folder: Path
    services: list[Service]
    # By name: the project and the plant's files, those of the key folder, and the plant's secret ones.
    files: dict[str, bytes]
    keys: dict[str, bytes]
    secrets: dict[str, bytes]
    # The plant's secrets that come from the environment. Only their names are in a bundle.
    variables: list[str]
    # Seconds that a process may go without a sign of life before it is restarted.
    silence: int

    @property
    def contents(self) -> dict[str, bytes]:
        """All that the processes read, by its path under `HOME`."""
        folders = {KEYS: self.keys, SECRETS: self.secrets}
        return self.files | {
            f"{f}/{name}": data for f, files in folders.items() for name, data in files.items()
        }

    def revision(self, service: Service) -> str:
        """Changes with what a process reads only at its start, so not with the keys that a broker admits.

        It is keyed with the process's secret, or it could be used to guess the plant's password.
        """
        read = {PROJECT: self.files[PROJECT], BROKER: self.keys[f"{BROKER}.key"]}
        state = hmac.new(self.keys[f"{service.key}.secret"], digestmod="sha256")
        read |= {name: self.files[name] for name in service.files}
        read |= {name: self.secrets[name] for name in service.secrets}
        for name, data in read.items():
            state.update(repr((name, len(data))).encode() + data)
        return state.hexdigest()[:16]

    @property
    def ports(self) -> str:
        ports = [
            port for s in self.services for port in (s.station.bind.port, *(s.station.relay_ports or ()))
        ]
        span = f"{min(ports)}-{max(ports)}" if len(ports) > 1 else str(ports[0])
        return span + (f", {self.host.metrics_port}" if self.host.broker and self.host.metrics_port else "")

    @property
    def health_check(self) -> list[str]:
        return ["sh", "-c", f"find {HEALTH_PATH} -newermt '{self.silence} seconds ago' | grep -q ."]


def is_secret(path: str) -> bool:
    return path.startswith(f"{SECRETS}/") or path.endswith(".secret")
