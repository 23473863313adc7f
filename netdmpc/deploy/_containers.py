"""What Compose and Kubernetes share. Both use the host's network, so that `[hosts]` stays true."""

from typing import Any

import yaml

from netdmpc.deploy._bundle import CACHE, HEALTH_PATH, Bundle, Service
from netdmpc.net._keys import slug
from netdmpc.process._lifecycle import HEALTH_FILE


def name_of(bundle: Bundle) -> str:
    return f"netdmpc-{slug(bundle.name)}"


def environment(bundle: Bundle, service: Service) -> dict[str, str]:
    """Nothing reads the revision. Both tools replace a container when its description changes."""
    return {HEALTH_FILE: HEALTH_PATH, "NETDMPC_CACHE": CACHE, "BUNDLE_REVISION": bundle.revision(service)}


def arguments(service: Service) -> list[str]:
    """Both tools expand variables in arguments, and both read $$ as a plain $."""
    return [argument.replace("$", "$$") for argument in service.arguments]


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


def as_yaml(*documents: dict[str, Any]) -> str:
    return yaml.dump_all(documents, Dumper=_Dumper, sort_keys=False, width=200)
