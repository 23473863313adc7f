"""Units for systemd."""

import re

from netdmpc.deploy._bundle import HOME, KEYS, Bundle, Service
from netdmpc.net._messages import BROKER

TARGET = "netdmpc.target"
INSTALL = f"""\
With netdmpc installed in /opt/netdmpc (python3 -m venv /opt/netdmpc, then its pip), run as root
in this folder:

    install -D -m 644 netdmpc.sysusers /etc/sysusers.d/netdmpc.conf && systemd-sysusers
    mkdir -p {HOME} && cp -r . {HOME} && chown -R netdmpc: {HOME}/{KEYS}
    cp *.service {TARGET} /etc/systemd/system
    systemctl daemon-reload && systemctl enable --now {TARGET}
"""


def quoted(argument: str) -> str:
    """One word of a command line, with no variable, specifier or line break left in it."""
    if re.fullmatch(r"[\w/.:=-]+", argument, re.ASCII):
        return argument
    escaped = re.sub(r'[\x00-\x1f\x7f"\\]', lambda match: f"\\x{ord(match[0]):02x}", argument)
    return '"' + escaped.replace("%", "%%").replace("$", "$$") + '"'


def _unit(service: Service, silence: int) -> str:
    state = "StateDirectory=netdmpc\n" * (service.process == BROKER)
    return f"""\
[Unit]
Description=netdmpc {service.name}
Wants=network-online.target
After=network-online.target
PartOf={TARGET}
StartLimitIntervalSec=0

[Service]
Type=exec
User=netdmpc
Environment=PATH=/opt/netdmpc/bin:/usr/local/bin:/usr/bin
Environment=NETDMPC_CACHE=/var/cache/netdmpc
ExecStart=/usr/bin/env netdmpc {" ".join(map(quoted, service.arguments))}
Restart=on-failure
RestartSec=1
# Bad input or a refused key: starting again would change nothing.
RestartPreventExitStatus=2
WatchdogSec={silence}
CacheDirectory=netdmpc
{state}NoNewPrivileges=yes
ProtectSystem=strict
ProtectHome=yes
PrivateTmp=yes
"""


def files(bundle: Bundle, _image: str) -> dict[str, str]:
    units = {f"netdmpc-{service.name}.service": _unit(service, bundle.silence) for service in bundle.services}
    wanted = "".join(f"Wants={name}\n" for name in units)
    return units | {
        TARGET: (
            f"[Unit]\nDescription=netdmpc on this host\n{wanted}\n[Install]\nWantedBy=multi-user.target\n"
        ),
        "netdmpc.sysusers": 'u netdmpc - "netdmpc controller"\n',
        "INSTALL.txt": INSTALL,
    }
