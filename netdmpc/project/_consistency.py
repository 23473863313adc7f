"""Checks that span several keys."""

from collections.abc import Mapping, Sequence

from netdmpc._errors import no_such
from netdmpc._problems import Invalid, Problems
from netdmpc._settings import HostTable, PlantSettings
from netdmpc.model._bounds import check_bounds
from netdmpc.model._series import Series
from netdmpc.model._subsystem import Event, Subsystem
from netdmpc.project import _numbers


def check_events(subsystems: Mapping[str, Subsystem], events: Sequence[Event], problems: Problems) -> None:
    """Play the events through."""
    signals = {event.subsystem: dict(subsystems[event.subsystem].signals) for event in events}
    connected = {name: subsystems[name].connected for name in signals}
    ordered = sorted(enumerate(events), key=lambda item: item[1].step)
    last_set = {(event.subsystem, event.step): index for index, event in ordered if event.action == "set"}
    for index, event in ordered:
        name = event.subsystem
        if event.action == "set":
            signals[name] |= {key: Series(series.rows, event.step) for key, series in event.values.items()}
            if last_set[name, event.step] == index:
                check_bounds(subsystems[name], signals[name], event.step, problems, ("events", index, "set"))
        elif connected[name] == (event.action == "plug"):
            state = "connected" if connected[name] else "absent"
            problems.add(("events", index, "action"), f"{name!r} is already {state} at step {event.step}")
        else:
            connected[name] = not connected[name]


def read_plant(
    plant: PlantSettings, subsystems: Mapping[str, Subsystem], problems: Problems
) -> PlantSettings:
    """The `[plant]` table, checked, with its noise levels as plain numbers."""
    simulated = plant.type in ("linear", "quadruple_tank", "ode")
    applies = dict.fromkeys(("process_noise", "measurement_noise", "delay"), simulated)
    needs = {
        "source": plant.type in ("ode", "python"),
        "endpoint": plant.type == "opcua",
        "signals": plant.type == "opcua",
    }
    for key, used in (applies | needs | {"options": needs["source"], "security": needs["endpoint"]}).items():
        given = key in plant.model_fields_set
        if given and not used:
            problems.add(("plant", key), f"does not apply to the type {plant.type!r}")
        elif needs.get(key) and not given:
            problems.add(("plant", key), f"is required for the type {plant.type!r}")

    def states_of(name: str) -> int:
        if name not in subsystems:
            raise Invalid(no_such("subsystem", name, subsystems))
        return len(subsystems[name].states)

    levels: dict[str, object] = {}
    for key in plant.model_fields_set & {"process_noise", "measurement_noise"}:
        noise = getattr(plant, key)
        with problems.at("plant", key):
            if isinstance(noise, dict):
                sized = {
                    name: _numbers.vector(_numbers.array(v, None), states_of(name))
                    for name, v in noise.items()
                }
                levels[key] = {name: _numbers.non_negative(v).tolist() for name, v in sized.items()}
            elif (level := _numbers.array(noise, None)).ndim:
                raise Invalid("must be one number, or a table with an entry for each subsystem")
            else:
                levels[key] = float(_numbers.non_negative(level))
    for name, ids in plant.signals.items():
        with problems.at("plant", "signals", name):
            sizes = states_of(name), len(subsystems[name].inputs)
            if (len(ids.states), len(ids.inputs)) != sizes:
                raise Invalid("needs {} node ids for states and {} for inputs".format(*sizes))
    if plant.signals and (missing := subsystems.keys() - plant.signals.keys()):
        problems.add(("plant", "signals"), f"has no node ids for {min(missing)!r}")
    if (
        plant.type == "quadruple_tank"
        and [(len(s.states), len(s.inputs)) for s in subsystems.values()] != [(2, 1)] * 2
    ):
        problems.add(
            ("plant", "type"), "the quadruple tank needs two subsystems, each with two levels and one pump"
        )
    return plant.model_copy(update=levels)


def check_hosts(
    hosts: Mapping[str, HostTable], subsystems: Mapping[str, Subsystem], problems: Problems
) -> None:
    if not hosts:
        return
    for role in ("broker", "plant"):
        if (count := sum(getattr(host, role) for host in hosts.values())) != 1:
            problems.add(("hosts",), f"exactly one host must have {role} = true, not {count}")
    placed: dict[str, str] = {}
    for host_name, host in hosts.items():
        key = ("hosts", host_name, "subsystems")
        for name in host.subsystems:
            if name not in subsystems:
                problems.add(key, no_such("subsystem", name, subsystems))
            elif name in placed:
                problems.add(key, f"{name!r} is already on the host {placed[name]!r}")
            placed[name] = host_name
    if missing := subsystems.keys() - placed.keys():
        problems.add(("hosts",), f"no host runs {', '.join(map(repr, sorted(missing)[:5]))}")
