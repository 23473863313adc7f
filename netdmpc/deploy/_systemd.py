"""Units for systemd, and the script that installs them."""

import re

from netdmpc.deploy._bundle import CACHE, HOME, Bundle, Service
from netdmpc.deploy._installing import SCRIPT, VARIABLES, instructions, script
from netdmpc.net._messages import BROKER

TARGET = "netdmpc.target"
UNITS = "/etc/systemd/system"
ADD_USER = """\
install -D -m 644 netdmpc.sysusers /etc/sysusers.d/netdmpc.conf
systemd-sysusers
"""
# All that differ stop before any starts, or a new node could be refused by the old broker.
START = f"""\
old=
for path in {UNITS}/netdmpc-*.service; do
    unit=${{path##*/}}
    grep -qsx PartOf={TARGET} "$path" || continue
    case " $units " in *" $unit "*) cmp -s "$unit" "$path" && continue ;; esac
    old="$old $unit"
done
[ -z "$old" ] || systemctl stop $old
for unit in $old; do
    systemctl reset-failed "$unit" 2>/dev/null || true
    rm "{UNITS}/$unit"
done
install -m 644 $units {TARGET} {UNITS}
systemctl daemon-reload
systemctl enable {TARGET}
systemctl start {TARGET} $units
"""


def quoted(argument: str) -> str:
    """One word of a command line, with no variable, specifier or line break left in it."""
    if re.fullmatch(r"[\w/.:=-]+", argument, re.ASCII):
        return argument
    escaped = re.sub(r'[\x00-\x1f\x7f"\\]', lambda match: f"\\x{ord(match[0]):02x}", argument)
    return '"' + escaped.replace("%", "%%").replace("$", "$$") + '"'


def _unit(bundle: Bundle, service: Service) -> str:
    own = "StateDirectory=netdmpc\n" * (service.process == BROKER)
    own += f"EnvironmentFile={VARIABLES}\n" * bool(service.variables)
    return f"""\
# Revision {bundle.revision(service)}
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
Environment=NETDMPC_CACHE={CACHE}
ExecStart=/usr/bin/env netdmpc {" ".join(map(quoted, service.arguments))}
# After `netdmpc stop` the process comes back only to stand by.
Restart=always
RestartSec=1
# Bad input or a refused key: starting again would change nothing.
RestartPreventExitStatus=2
WatchdogSec={bundle.silence}
CacheDirectory=netdmpc
{own}NoNewPrivileges=yes
ProtectSystem=strict
ProtectHome=yes
PrivateTmp=yes
"""


def files(bundle: Bundle, _image: str) -> dict[str, str]:
    units = {f"netdmpc-{service.name}.service": _unit(bundle, service) for service in bundle.services}
    wanted = "".join(f"Wants={name}\n" for name in units)
    needed = "netdmpc installed in /opt/netdmpc (python3 -m venv /opt/netdmpc, then its pip)"
    return units | {
        TARGET: (
            f"[Unit]\nDescription=netdmpc on this host\n{wanted}\n[Install]\nWantedBy=multi-user.target\n"
        ),
        "netdmpc.sysusers": 'u netdmpc - "netdmpc controller"\n',
        SCRIPT: script(bundle, HOME, "netdmpc", ADD_USER, f"units='{' '.join(units)}'\n{START}"),
        "INSTALL.txt": instructions(bundle, needed),
    }
