"""Files for Compose."""

from typing import Any

from netdmpc.deploy._bundle import CACHE, HOME, RUNS, USER_ID, Bundle, Service
from netdmpc.deploy._containers import arguments, as_yaml, environment, name_of
from netdmpc.deploy._installing import SCRIPT, VARIABLES, instructions, script
from netdmpc.net._messages import BROKER

START = "docker compose -f compose.yaml up -d --remove-orphans\n"


def _service(bundle: Bundle, service: Service, image: str, home: str) -> dict[str, Any]:
    return {
        "image": image,
        "command": arguments(service),
        "user": f"{USER_ID}:{USER_ID}",
        "network_mode": "host",
        # Unlike on-failure, this also holds after a reboot.
        "restart": "unless-stopped",
        "init": True,
        "cap_drop": ["ALL"],
        "environment": environment(bundle, service),
        "volumes": [f"{home}:{HOME}:ro", f"cache:{CACHE}", *[f"runs:{RUNS}"] * (service.process == BROKER)],
        "healthcheck": {"test": ["CMD", *bundle.health_check], "interval": "10s", "start_period": "60s"},
    } | ({"env_file": [VARIABLES]} if service.variables else {})


def files(bundle: Bundle, image: str) -> dict[str, str]:
    # Not the bundle's own folder: were that replaced, a running container would keep seeing the old one.
    home = f"/etc/{name_of(bundle)}"
    document = {
        "name": name_of(bundle),
        "services": {service.name: _service(bundle, service, image, home) for service in bundle.services},
        "volumes": {name: {} for name in ["cache", *["runs"] * bundle.host.broker]},
    }
    return {
        "compose.yaml": as_yaml(document),
        SCRIPT: script(bundle, home, str(USER_ID), "", START),
        "INSTALL.txt": instructions(bundle, f"the image {image} on this host, and Docker started at boot"),
    }
