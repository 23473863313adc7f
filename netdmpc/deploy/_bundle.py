"""What one host needs, whatever starts its processes."""

from dataclasses import dataclass
from pathlib import Path

from netdmpc._settings import HostTable
from netdmpc.net._keys import slug
from netdmpc.net._messages import BROKER, GATEWAY
from netdmpc.process._hosts import Station

PROJECT, KEYS = "project.json", "keys"
# Where the bundle and the run folder are on the host, or in a container.
HOME, RUNS = "/etc/netdmpc", "/var/lib/netdmpc"
USER_ID = 10001
HEALTH_PATH = "/tmp/alive"


@dataclass(frozen=True)
class Service:
    process: str
    station: Station
    broker: Station

    @property
    def name(self) -> str:
        return slug(self.process)

    @property
    def arguments(self) -> list[str]:
        project, own = f"{HOME}/{PROJECT}", self.station
        common = [f"--bind={own.bind}", f"--keys={HOME}/{KEYS}", "--log-format=json"]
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
        common = [f"--broker={self.broker.advertised}", f"--advertise={own.advertised.host}", *common]
        if self.process == GATEWAY:
            return ["plant", project, "--realtime", *common]
        return ["node", project, f"--subsystem={self.process.removeprefix('node:')}", *common]


@dataclass(frozen=True)
class Bundle:
    name: str
    host: HostTable
    folder: Path
    services: list[Service]
    # By name: the project and any plant code, then the files of the key folder.
    files: dict[str, str]
    keys: dict[str, str]
    # Seconds that a process may go without a sign of life before it is restarted.
    silence: int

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
