#!/bin/bash
# Boots a fresh disk of the root that image.sh made, with no network card, until guest.py gives its verdict.
# Usage, as root: boot.sh FOLDER
set -euo pipefail
root=$1/root disk=$1/disk.img
trap 'rm -f "$disk"' EXIT

install -m 644 "$(dirname "$0")/guest.py" "$root/root/guest.py"
cat > "$root/etc/systemd/system/guest.service" <<'UNIT'
[Unit]
After=multi-user.target

[Service]
ExecStart=/opt/netdmpc/bin/python -u /root/guest.py
StandardOutput=file:/dev/ttyS1
StandardError=inherit
FailureAction=poweroff
UNIT
rm -f "$disk" "$1"/*.log
mke2fs -q -t ext4 -d "$root" "$disk" 4G

for boot in 1 2 3 4 5 6; do
    # Emulated, so that it needs no KVM. With fixed addresses, processes share the translated code.
    timeout --foreground 3600 nice -n 10 qemu-system-x86_64 -accel tcg -cpu Nehalem -smp 1 -m 2G \
        -nic none -display none -no-reboot -drive "file=$disk,format=raw,if=virtio" \
        -kernel "$root/vmlinuz" -initrd "$root/initrd.img" \
        -append 'root=/dev/vda rw console=ttyS0 panic=1 mitigations=off norandmaps systemd.wants=guest.service' \
        -serial "file:$1/console-$boot.log" -serial stdio </dev/null | sed -u 's,\r,,' | tee "$1/boot-$boot.log"
    grep -qx 'all passed' "$1/boot-$boot.log" && exit
    grep -qx 'rebooting' "$1/boot-$boot.log" || break
done
echo "failed; the consoles are in $1" >&2
exit 1
