"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from netdmpc._errors import InputError

File = Annotated[Path, Argument(metavar="FILE", help="The project, in TOML or JSON.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is there.")]
Shadow = Annotated[bool, Option("--shadow", help="Compute and record the inputs, but write none.")]
Realtime = Annotated[bool, Option("--realtime", help="Keep to the sample time; never wait for a node.")]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object.")]
Keys = Annotated[
    Path | None, Option(metavar="DIR", envvar="NETDMPC_KEYS", help="The folder made by `netdmpc keys`.")
]
BrokerAt = Annotated[
    str | None,
    Option("--broker", metavar="ENDPOINT", envvar="NETDMPC_BROKER", help="Such as tcp://127.0.0.1:5570."),
]
Bind = Annotated[str | None, Option(metavar="ENDPOINT", help="Where to listen; the port * picks a free one.")]
Advertise = Annotated[
    str | None, Option(metavar="HOST", help="The name or address at which peers reach this process.")
]
Insecure = Annotated[bool, Option("--insecure", help="Listen beyond loopback without keys.")]
Supervised = Annotated[
    bool, Option("--supervised", help="While the run is stopped, stand by for `netdmpc start`.")
]
LogFormat = Annotated[Literal["text", "json"], Option(help="The form of the log on standard error.")]
Quiet = Annotated[bool, Option("--quiet", help="Log only warnings and errors.")]

DEFAULT_BROKER = "tcp://127.0.0.1:5570"


def refuse_to_replace(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path}: exists already; give --overwrite to replace it")
