"""The list of commands."""

from typing import Annotated

import typer

import netdmpc
from netdmpc.cli import _deployment, _operating, _processes, _projects, _runs, _split
from netdmpc.cli._startup import defer_numpy_tools

app = typer.Typer(
    no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False
)


def _version(asked: bool) -> None:
    if asked:
        print(f"netdmpc {netdmpc.__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Distributed model predictive control over ZeroMQ. Start with `netdmpc demo`."""
    defer_numpy_tools()


for _command in (
    _runs.demo,
    _projects.init,
    _split.split,
    _projects.check,
    _projects.schema,
    _projects.solve,
    _runs.run,
    _runs.report,
    _runs.drill,
    _processes.broker,
    _processes.node,
    _processes.plant,
    _processes.simulator,
    _operating.status,
    _operating.set_,
    _operating.manual,
    _operating.auto,
    _operating.plug,
    _operating.unplug,
    _operating.stop,
    _operating.start,
    _deployment.keys,
    _deployment.deploy,
):
    # A value for `manual` may be negative.
    _settings = {"ignore_unknown_options": _command is _operating.manual}
    app.command(_command.__name__.rstrip("_"), context_settings=_settings)(_command)
