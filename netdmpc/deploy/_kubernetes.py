"""Files for Kubernetes: a pod for each host."""

import base64
import gzip
import io
import tarfile
from typing import Any

from netdmpc.deploy._bundle import CACHE, HOME, KEYS, RUNS, SECRETS, USER_ID, Bundle, Service
from netdmpc.deploy._containers import arguments, as_yaml, environment, name_of
from netdmpc.deploy._installing import AFTER_A_STOP
from netdmpc.net._keys import slug
from netdmpc.net._messages import BROKER

MANIFEST = "kubernetes.yaml"
# A ConfigMap holds 1 MiB, and this leaves room for base64.
PART_BYTES = 700_000
PARTS = "/parts"
UNPRIVILEGED = {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}
Table = dict[str, Any]


def _resource(kind: str, name: str, **content: Any) -> Table:
    version = "apps/v1" if kind == "Deployment" else "v1"
    return {"apiVersion": version, "kind": kind, "metadata": {"name": name}, **content}


def _encoded(files: dict[str, bytes]) -> dict[str, str]:
    return {name: base64.b64encode(data).decode() for name, data in files.items()}


def _parts(files: dict[str, bytes]) -> list[bytes]:
    """An archive in pieces, which are the same for the same files."""
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w") as archive:
        for name, data in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    packed = gzip.compress(content.getvalue(), mtime=0)
    return [packed[start : start + PART_BYTES] for start in range(0, len(packed), PART_BYTES)]


def _variables_secret(bundle: Bundle) -> str:
    return f"{name_of(bundle)}.variables"


def _container(name: str, image: str, mounts: dict[str, str], **more: Any) -> Table:
    return {
        "name": name,
        "image": image,
        "imagePullPolicy": "IfNotPresent",
        "volumeMounts": [{"name": volume, "mountPath": path} for volume, path in mounts.items()],
        "securityContext": UNPRIVILEGED,
    } | more


def _process(bundle: Bundle, service: Service, image: str) -> Table:
    mounts = {"project": HOME, KEYS: f"{HOME}/{KEYS}", "cache": CACHE}
    variables: list[Table] = [{"name": k, "value": v} for k, v in environment(bundle, service).items()]
    if service.process == BROKER:
        mounts["runs"] = RUNS
    if service.secrets:
        mounts[SECRETS] = f"{HOME}/{SECRETS}"
    variables += [
        {"name": name, "valueFrom": {"secretKeyRef": {"name": _variables_secret(bundle), "key": name}}}
        for name in service.variables
    ]
    probe = {"exec": {"command": bundle.health_check}, "initialDelaySeconds": 60, "periodSeconds": 10}
    return _container(
        service.name, image, mounts, args=arguments(service), env=variables, livenessProbe=probe
    )


def _storage(bundle: Bundle) -> tuple[list[Table], list[Table]]:
    """The resources that hold files, and the pod's volumes. No slug has a dot, so no names collide."""
    name = name_of(bundle)
    resources = [
        _resource("ConfigMap", f"{name}.part-{k}", binaryData=_encoded({f"{k:06}": part}))
        for k, part in enumerate(_parts(bundle.files))
    ]
    sources = [{"configMap": resource["metadata"].copy()} for resource in resources]
    volumes: list[Table] = [
        {"name": "parts", "projected": {"sources": sources}},
        {"name": "project", "emptyDir": {}},
    ]
    # Whole-secret mounts follow edits, which is how the broker sees added and revoked keys. They are given
    # as `data`, since a key that leaves `stringData` would stay in the cluster.
    for volume, secret, held in ((KEYS, name, bundle.keys), (SECRETS, f"{name}.plant", bundle.secrets)):
        if held:
            resources.append(_resource("Secret", secret, data=_encoded(held)))
            volumes.append({"name": volume, "secret": {"secretName": secret, "defaultMode": 0o440}})
    for volume, claim, size in [
        ("cache", f"{name}.cache", "1Gi"),
        *[("runs", name, "10Gi")] * bundle.host.broker,
    ]:
        spec = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": size}}}
        resources.append(_resource("PersistentVolumeClaim", claim, spec=spec))
        volumes.append({"name": volume, "persistentVolumeClaim": {"claimName": claim}})
    return resources, volumes


def _instructions(bundle: Bundle) -> str:
    secrets = (
        f"First write a file VARIABLES with a line NAME=VALUE for {' and '.join(bundle.variables)}:\n\n"
        f"    kubectl create secret generic {_variables_secret(bundle)} --from-env-file=VARIABLES\n\n"
    )
    # Without --server-side, kubectl copies each resource into an annotation, which holds only 256 KiB.
    return (
        f"{secrets * bool(bundle.variables)}"
        f"Label the cluster's node that has the address {bundle.host.address}, then apply the file:\n\n"
        f"    kubectl label --overwrite node NODE netdmpc/host={slug(bundle.name)}\n"
        f"    kubectl apply --server-side --force-conflicts -f {MANIFEST}\n\n"
        "Apply each new bundle in the same way. The pod is replaced if its files have changed.\n"
        + AFTER_A_STOP
    )


def files(bundle: Bundle, image: str) -> dict[str, str]:
    resources, volumes = _storage(bundle)
    unpack = ["sh", "-c", f"cat {PARTS}/* | tar -xzmf - -C {HOME}"]
    pod = {
        "hostNetwork": True,
        "dnsPolicy": "ClusterFirstWithHostNet",
        "nodeSelector": {"netdmpc/host": slug(bundle.name)},
        "restartPolicy": "Always",
        "automountServiceAccountToken": False,
        "securityContext": {
            "runAsNonRoot": True,
            "runAsUser": USER_ID,
            "fsGroup": USER_ID,
            "fsGroupChangePolicy": "OnRootMismatch",
        },
        "initContainers": [_container("unpack", image, {"parts": PARTS, "project": HOME}, command=unpack)],
        "containers": [_process(bundle, service, image) for service in bundle.services],
        "volumes": volumes,
    }
    labels = {"app.kubernetes.io/name": name_of(bundle)}
    rollout = {
        "replicas": 1,
        "strategy": {"type": "Recreate"},
        "selector": {"matchLabels": labels},
        "template": {"metadata": {"labels": labels}, "spec": pod},
    }
    deployment = _resource("Deployment", name_of(bundle), spec=rollout)
    return {MANIFEST: as_yaml(*resources, deployment), "INSTALL.txt": _instructions(bundle)}
