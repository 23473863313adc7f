"""Commands to a running system."""

import json
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import netdmpc
from netdmpc._errors import InputError, RunError
from netdmpc.cli._options import DEFAULT_BROKER, AsJson, BrokerAt, Keys
from netdmpc.cli._status_view import status_view

if TYPE_CHECKING:
    from netdmpc.operator._operator import Operator

Subsystem = Annotated[str, Argument(metavar="SUBSYSTEM")]


def _operator(broker: str | None, keys: Path | None) -> "Operator":
    return netdmpc.Operator(broker or DEFAULT_BROKER, keys)


def status(
    broker: BrokerAt = None,
    keys: Keys = None,
    watch: Annotated[bool, Option("--watch", help="Keep it up to date until Ctrl-C.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show the roster, and how each subsystem's last step went."""
    import rich

    render, console = json.dumps if as_json else status_view, rich.get_console()
    with _operator(broker, keys) as operator, suppress(KeyboardInterrupt):
        text = render(operator.status())
        while True:
            if watch and not as_json:
                console.clear()
            print(text, flush=True)
            if not watch:
                return
            time.sleep(0.5)
            try:
                text = render(operator.status())
            except RunError as error:
                text = json.dumps({"error": str(error)}) if as_json else str(error)


def _assignment(change: str) -> dict[str, Any]:
    """As a line of TOML, with dotted keys. File names and the words riccati and none need no quotes."""
    import tomllib

    from netdmpc.project._matrix_files import is_table

    key, _, text = change.partition("=")
    word = text.strip().lower()
    if is_table(text.strip()) and not word.startswith(("{", "[", '"', "'")):
        text = json.dumps(text.strip(), ensure_ascii=False)
    try:
        table = tomllib.loads(f"{key} = {json.dumps(word) if word in ('riccati', 'none') else text}")
    except (tomllib.TOMLDecodeError, RecursionError):
        raise InputError(
            f"{change!r} is not KEY=VALUE with a number or a list, such as x_ref=[0,1.5]"
        ) from None
    return dict.fromkeys(table) if word == "none" else table


def _merge(values: dict[str, Any], more: dict[str, Any]) -> None:
    for key, value in more.items():
        if isinstance(value, dict) and isinstance(values.get(key), dict):
            _merge(values[key], value)
        else:
            values[key] = value


def set_(
    subsystem: Subsystem,
    changes: Annotated[
        list[str], Argument(metavar="KEY=VALUE...", help="Such as u_max=0.4 x_ref=[0,0,1,1] x_soft.linear=5.")
    ],
    broker: BrokerAt = None,
    keys: Keys = None,
) -> None:
    """Change a subsystem, constraints.NAME or costs.NAME: targets, bounds, prices, weights or models."""
    values: dict[str, Any] = {}
    for change in changes:
        _merge(values, _assignment(change))
    with _operator(broker, keys) as operator:
        print(f"Takes effect at step {operator.set(subsystem, **values)}.")


def plug(
    subsystem: Subsystem,
    project: Annotated[
        Path | None, Option(metavar="FILE", help="For a new subsystem: a project with it and its links.")
    ] = None,
    broker: BrokerAt = None,
    keys: Keys = None,
) -> None:
    """Connect an absent or a new subsystem."""
    network = None if project is None else netdmpc.load(project)
    with _operator(broker, keys) as operator:
        print(f"Takes effect at step {operator.plug(subsystem, network)}.")


def unplug(subsystem: Subsystem, broker: BrokerAt = None, keys: Keys = None) -> None:
    """Remove a subsystem from the plant and the controller."""
    with _operator(broker, keys) as operator:
        print(f"Takes effect at step {operator.unplug(subsystem)}.")


def manual(
    subsystem: Subsystem,
    values: Annotated[
        list[float] | None, Argument(metavar="[VALUE]...", help="Default: where they are.")
    ] = None,
    broker: BrokerAt = None,
    keys: Keys = None,
) -> None:
    """Take a subsystem's inputs from the controller, and hold them."""
    with _operator(broker, keys) as operator:
        print(f"Takes effect at step {operator.set(subsystem, manual=values or True)}.")


def auto(subsystem: Subsystem, broker: BrokerAt = None, keys: Keys = None) -> None:
    """Give a subsystem's inputs back to the controller."""
    with _operator(broker, keys) as operator:
        print(f"Takes effect at step {operator.set(subsystem, manual=None)}.")


def stop(
    broker: BrokerAt = None,
    keys: Keys = None,
    safe: Annotated[bool, Option("--safe", help="First ramp all inputs to u_safe.")] = False,
) -> None:
    """End the run and all its processes."""
    with _operator(broker, keys) as operator:
        step, warning = operator._stop(safe)
    print(f"Ramps to u_safe from step {step}, and then stops." if safe else f"Stops before step {step}.")
    if warning:
        print(warning)


def start(broker: BrokerAt = None, keys: Keys = None) -> None:
    """Go on with a deployed run that was stopped."""
    with _operator(broker, keys) as operator:
        print(f"Goes on from step {operator.start()}.")
