#!/bin/bash
# A Debian root with systemd, a kernel, and netdmpc's dependencies in /opt/netdmpc. Packages come from
# where this machine's apt and pip get theirs. Usage, as root: image.sh FOLDER PYTHON
set -euo pipefail
root=$1/root python=$2

if [ ! -e "$1/has-debian" ]; then
    suite=$(. /etc/os-release && echo "$VERSION_CODENAME")
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' "Codename: $suite" | sed -n 1p)
    eval "$(apt-config shell proxy Acquire::http::Proxy)"
    [ -z "${proxy:-}" ] || export http_proxy=$proxy
    rm -rf "$root"
    # In a mount namespace of its own, so that an interrupted build leaves nothing mounted.
    unshare --mount debootstrap --variant=minbase \
        --include=systemd-sysv,udev,dbus,iproute2,python3-venv,linux-image-cloud-amd64 \
        "$suite" "$root" "${mirror:?run apt-get update first}"
    rm -f "$root"/var/cache/apt/archives/*.deb
    touch "$1/has-debian"
fi

version=$(chroot "$root" /usr/bin/python3 -c 'import sysconfig; print(sysconfig.get_python_version())')
rm -f "$1"/own/*.whl "$root"/wheels/netdmpc-*
"$python" -m pip wheel --quiet --no-deps --wheel-dir "$1/own" .
"$python" -m pip download --quiet --only-binary :all: --python-version "$version" --dest "$root/wheels" "$1"/own/*.whl
[ -e "$root/opt/netdmpc/bin/pip" ] || chroot "$root" /usr/bin/python3 -m venv /opt/netdmpc
install=(chroot "$root" /usr/bin/env -i /opt/netdmpc/bin/pip install --quiet --no-index --find-links /wheels)
"${install[@]}" netdmpc
"${install[@]}" --force-reinstall --no-deps netdmpc

# Compiling under emulation is slow, so the kernels are compiled here, for the processor of boot.sh.
mkdir -p "$root/tmp/processor"
qemu-x86_64 -cpu Nehalem "$python" - \
    >"$root/tmp/processor/sitecustomize.py" <<'PYTHON'
from llvmlite import binding
print("from llvmlite import binding")
print(f"binding.get_host_cpu_name = lambda: {binding.get_host_cpu_name()!r}")
print(f"binding.get_host_cpu_features = lambda: binding.FeatureMap({binding.get_host_cpu_features()!r})")
PYTHON
chroot "$root" /usr/bin/env -i PYTHONPATH=/tmp/processor NETDMPC_CACHE=/var/cache/netdmpc /opt/netdmpc/bin/python -c \
    'import netdmpc.gateway._gateway, netdmpc.node._node, netdmpc.native._library as library; library.load_kernels()'
