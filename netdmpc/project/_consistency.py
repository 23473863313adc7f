"""Checks that span several keys."""

from collections.abc import Mapping

from netdmpc._errors import no_such
from netdmpc._plant_settings import PlantSettings
from netdmpc._problems import Invalid, Problems
from netdmpc._settings import HostTable
from netdmpc.model._subsystem import Subsystem
from netdmpc.project import _numbers


def read_plant(
    plant: PlantSettings, subsystems: Mapping[str, Subsystem], problems: Problems
) -> PlantSettings:
    """The `[plant]` table, checked, with its noise levels as plain numbers."""
    applies = dict.fromkeys(("process_noise", "measurement_noise", "delay"), plant.simulated)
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

    def count(name: str, signals: str) -> int:
        if name not in subsystems:
            raise Invalid(no_such("subsystem", name, subsystems))
        return len(getattr(subsystems[name], signals))

    levels: dict[str, object] = {}
    for key in plant.model_fields_set & {"process_noise", "measurement_noise"}:
        noise, signals = getattr(plant, key), "states" if key == "process_noise" else "measured"
        with problems.at("plant", key):
            if isinstance(noise, dict):
                sized = {
                    name: _numbers.vector(_numbers.array(v, None), count(name, signals))
                    for name, v in noise.items()
                }
                levels[key] = {name: _numbers.non_negative(v).tolist() for name, v in sized.items()}
            elif (level := _numbers.array(noise, None)).ndim:
                raise Invalid("must be one number, or a table with an entry for each subsystem")
            else:
                levels[key] = float(_numbers.non_negative(level))
    for name, ids in plant.signals.items():
        with problems.at("plant", "signals", name):
            sizes = count(name, "measured"), count(name, "inputs")
            if (len(ids.states), len(ids.inputs)) != sizes:
                raise Invalid("needs {} node ids for what is measured, and {} for inputs".format(*sizes))
    if plant.signals and (missing := subsystems.keys() - plant.signals.keys()):
        problems.add(("plant", "signals"), f"has no node ids for {min(missing)!r}")
    if (
        plant.type == "quadruple_tank"
        and [(len(s.states), len(s.inputs)) for s in subsystems.values()] != [(2, 1)] * 2
    ):
        problems.add(
            ("plant", "type"), "the quadruple tank needs two subsystems, each with two levels and one pump"
        )
    if plant.type in ("ode", "quadruple_tank") and any(part.transfer for part in subsystems.values()):
        problems.add(("plant", "type"), 'gives states, which transfer functions do not have; use "python"')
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
