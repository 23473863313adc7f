"""Files for Compose and Kubernetes. Both use the host's network, so that `[hosts]` stays true."""

from typing import Any

import yaml

from netdmpc._errors import InputError
from netdmpc.deploy._bundle import HEALTH_PATH, HOME, KEYS, RUNS, USER_ID, Bundle, Service
from netdmpc.net._keys import slug
from netdmpc.net._messages import BROKER
from netdmpc.process._lifecycle import HEALTH_FILE

ENVIRONMENT = {HEALTH_FILE: HEALTH_PATH, "NETDMPC_CACHE": "/tmp/cache"}
MAX_CONFIG_MAP_BYTES = 1_000_000


def _arguments(service: Service) -> list[str]:
    """Both tools expand variables in arguments, and both read $$ as a plain $."""
    return [argument.replace("$", "$$") for argument in service.arguments]


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


def _yaml(*documents: dict[str, Any]) -> str:
    return yaml.dump_all(documents, Dumper=_Dumper, sort_keys=False, width=200)


def compose_files(bundle: Bundle, image: str) -> dict[str, str]:
    services = {
        service.name: {
            "image": image,
            "command": _arguments(service),
            "user": f"{USER_ID}:{USER_ID}",
            "network_mode": "host",
            "restart": "on-failure",
            "init": True,
            "cap_drop": ["ALL"],
            "environment": ENVIRONMENT,
            "volumes": [f".:{HOME}:ro", *[f"runs:{RUNS}"] * (service.process == BROKER)],
            "healthcheck": {"test": ["CMD", *bundle.health_check], "interval": "10s", "start_period": "60s"},
        }
        for service in bundle.services
    }
    document = {"name": f"netdmpc-{slug(bundle.name)}", "services": services}
    return {
        "compose.yaml": _yaml(document | ({"volumes": {"runs": {}}} if bundle.host.broker else {})),
        "INSTALL.txt": f"With the image {image} on this host, run in this folder:\n\n"
        f"    sudo chown -R {USER_ID} {KEYS}\n    docker compose up -d\n",
    }


def kubernetes_files(bundle: Bundle, image: str) -> dict[str, str]:
    name = f"netdmpc-{slug(bundle.name)}"
    if sum(len(text.encode()) for text in bundle.files.values()) > MAX_CONFIG_MAP_BYTES:
        raise InputError(
            f"the models of the host {bundle.name!r} do not fit in a ConfigMap of 1 MB; use more hosts"
        )

    def resource(version: str, kind: str, **content: Any) -> dict[str, Any]:
        return {"apiVersion": version, "kind": kind, "metadata": {"name": name}, **content}

    # Whole-secret mounts follow edits, which is how the broker sees added and revoked keys.
    volumes: list[dict[str, Any]] = [
        {"name": "project", "configMap": {"name": name}},
        {"name": "keys", "secret": {"secretName": name, "defaultMode": 0o440}},
    ]
    mounts = [{"name": "project", "mountPath": f"{HOME}/{file}", "subPath": file} for file in bundle.files]
    mounts.append({"name": "keys", "mountPath": f"{HOME}/{KEYS}"})
    documents = [
        resource("v1", "ConfigMap", data=bundle.files),
        resource("v1", "Secret", stringData=bundle.keys),
    ]
    if bundle.host.broker:
        claim = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "10Gi"}}}
        documents.append(resource("v1", "PersistentVolumeClaim", spec=claim))
        volumes.append({"name": "runs", "persistentVolumeClaim": {"claimName": name}})
    containers = [
        {
            "name": service.name,
            "image": image,
            "imagePullPolicy": "IfNotPresent",
            "args": _arguments(service),
            "env": [{"name": key, "value": value} for key, value in ENVIRONMENT.items()],
            "volumeMounts": mounts + [{"name": "runs", "mountPath": RUNS}] * (service.process == BROKER),
            "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
            "livenessProbe": {
                "exec": {"command": bundle.health_check},
                "initialDelaySeconds": 60,
                "periodSeconds": 10,
            },
        }
        for service in bundle.services
    ]
    pod = {
        "hostNetwork": True,
        "dnsPolicy": "ClusterFirstWithHostNet",
        "nodeSelector": {"netdmpc/host": slug(bundle.name)},
        "restartPolicy": "Always",
        "automountServiceAccountToken": False,
        "securityContext": {"runAsNonRoot": True, "runAsUser": USER_ID, "fsGroup": USER_ID},
        "containers": containers,
        "volumes": volumes,
    }
    labels = {"app.kubernetes.io/name": name}
    rollout = {"replicas": 1, "strategy": {"type": "Recreate"}, "selector": {"matchLabels": labels}}
    documents.append(
        resource(
            "apps/v1",
            "Deployment",
            spec=rollout | {"template": {"metadata": {"labels": labels}, "spec": pod}},
        )
    )
    install = (
        f"Label the cluster's node that has the address {bundle.host.address}, then apply the file:\n\n"
        f"    kubectl label node NODE netdmpc/host={slug(bundle.name)}\n"
        "    kubectl apply -f kubernetes.yaml\n"
    )
    return {"kubernetes.yaml": _yaml(*documents), "INSTALL.txt": install}
