"""The script that makes a host's files those of a bundle, the first time and every time after."""

from netdmpc.deploy._bundle import KEYS, SECRETS, Bundle, is_secret

SCRIPT = "install.sh"
# The user writes this one, so it lies outside the folder that the script keeps.
VARIABLES = "/etc/netdmpc.env"
AFTER_A_STOP = "A run that was stopped stays so until `netdmpc start`.\n"


def script(bundle: Bundle, home: str, owner: str, before: str, after: str) -> str:
    """It goes by a list, since a bundle that was copied over an older one still has the revoked keys."""
    puts = "".join(
        f"put {path} {f'600 {owner}' if is_secret(path) else '644 0'}\n" for path in bundle.contents
    )
    checks = "".join(
        f"grep -qs '^{name}=' {VARIABLES} || {{ echo '{VARIABLES} does not set {name}' >&2; exit 2; }}\n"
        for name in bundle.variables
    )
    return f"""\
#!/bin/sh
set -eu
cd "$(dirname "$0")"
home={home}
{checks}{before}
# A running broker must never see half a key.
kept=
put() {{
    install -d -m 755 "$home" "$(dirname "$home/$1")"
    install -m "$2" -o "$3" "$1" "$home/$1.new"
    mv -f "$home/$1.new" "$home/$1"
    kept="$kept $home/$1"
}}
{puts}
for path in "$home"/{KEYS}/* "$home"/{SECRETS}/* "$home"/plant.* "$home"/plant-*; do
    case "$kept " in *" $path "*) ;; *) [ -d "$path" ] || rm -f "$path" ;; esac
done

{after}sync
"""


def instructions(bundle: Bundle, needed: str) -> str:
    lines = " and ".join(f"{name}='...'" for name in bundle.variables)
    secrets = f"First write {VARIABLES}, with mode 600 and a line for each secret: {lines}\n\n"
    return (
        f"{secrets * bool(lines)}With {needed},\nrun as root in this folder:\n\n    sh {SCRIPT}\n\n"
        "Do the same with each new bundle. It restarts the processes whose files have changed, and\n"
        f"removes the processes and keys that are gone.\n{AFTER_A_STOP}"
    )
