"""Commands that prepare a system for several machines."""

import sys
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from netdmpc._errors import printable
from netdmpc.cli._options import File, Overwrite
from netdmpc.cli._printing import table

WHO = "A subsystem, or gateway, gateway:SITE, operator, broker or shard:K/N."


def keys(
    file: File,
    out: Annotated[Path, Option(metavar="DIR", help="The key folder. Keys in it are kept.")],
    shards: Annotated[int | None, Option(min=1, metavar="N", help="Also make keys for N shards.")] = None,
    revoke: Annotated[list[str] | None, Option(metavar="NAME", help=f"Withdraw a key. {WHO}")] = None,
    renew: Annotated[
        list[str] | None, Option(metavar="NAME", help="Replace a key, also a revoked one.")
    ] = None,
) -> None:
    """Make, renew or revoke the key pairs of a project."""
    from netdmpc.net._keys import create_keys, revoke_key
    from netdmpc.process._hosts import key_holder, key_holders
    from netdmpc.project._loading import load_project

    holders = key_holders(load_project(file), shards)
    renewed = [key_holder(name, holders, must_exist=True) for name in renew or ()]
    if revoke:
        for name in revoke:
            revoke_key(out, key_holder(name, holders, must_exist=False))
        print(
            printable(f"Revoked {', '.join(revoke)}. A broker that reads {out} drops them within a second.")
        )
    if renewed or not revoke:
        print(f"Made {len(create_keys(out, holders, renewed))} key pairs in {out}.")


def deploy(
    file: File,
    target: Annotated[Literal["systemd", "compose", "kubernetes"], Option(help="What starts the processes.")],
    out: Annotated[Path, Option(metavar="DIR", help="Gets a folder for each host.")],
    keys: Annotated[
        Path | None, Option(metavar="DIR", help="The key folder; missing keys are made. Default: DIR/keys.")
    ] = None,
    image: Annotated[str, Option(help="The container image.")] = "netdmpc:latest",
    overwrite: Overwrite = False,
) -> None:
    """Write a bundle for each host of the project."""
    from netdmpc.deploy._host_folders import write_bundles
    from netdmpc.project._loading import load_project
    from netdmpc.project._plant_needs import secret_warnings

    project = load_project(file)
    bundles = write_bundles(project, target, out, keys or out / "keys", image, overwrite)
    for warning in secret_warnings(project):
        print(f"warning: {warning}", file=sys.stderr)
    rows = [
        (b.folder, b.host.address, ", ".join(s.process for s in b.services)[:70], b.ports) for b in bundles
    ]
    print(
        f"{table(('bundle', 'address', 'processes', 'TCP ports'), rows)}\n\nINSTALL.txt "
        "in each says what to run there."
    )
