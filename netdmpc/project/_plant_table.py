"""Checking a `[plant]` table against the subsystems that it serves."""

import re
from collections.abc import Collection, Mapping

from netdmpc._errors import no_such
from netdmpc._plant_settings import LINKS, SECRETS, PlantSettings
from netdmpc._problems import Invalid, Key, Problems
from netdmpc.model._subsystem import Subsystem
from netdmpc.project import _numbers

MODELS = ("linear", "quadruple_tank", "ode")
# The types that each key applies to. The others apply to all.
APPLIES = {
    "process_noise": MODELS,
    **dict.fromkeys(("measurement_noise", "delay"), (*MODELS, "fmu")),
    **dict.fromkeys(("source", "options"), ("ode", "python", "fmu")),
    "fmu_step": ("fmu",),
    **dict.fromkeys(("endpoint", "heartbeat", "timeout"), LINKS),
    "signals": (*LINKS, "fmu"),
    **{f"{secret}_{kind}": ("opcua", "mqtt") for secret in SECRETS for kind in ("file", "env")},
    "max_age": ("opcua", "mqtt"),
    "max_per_request": ("opcua", "modbus"),
    "security": ("opcua",),
    **dict.fromkeys(("unit", "word_order"), ("modbus",)),
    **dict.fromkeys(("ca_file", "certificate", "private_key"), ("mqtt",)),
    **dict.fromkeys(("time_field", "quality_field", "trust_retained"), ("mqtt",)),
}
REQUIRED = ("source", "endpoint", "signals")


def read_plant(
    plant: PlantSettings,
    subsystems: Mapping[str, Subsystem],
    problems: Problems,
    at: Key = ("plant",),
    elsewhere: Collection[str] = (),
) -> PlantSettings:
    """The table at the key `at`, checked, with its noise levels as plain numbers.

    A remote subsystem may have signals in it, and needs none. Nor do those whose link is `elsewhere`.
    """
    for key, types in APPLIES.items():
        given = key in plant.model_fields_set
        if given and plant.type not in types:
            problems.add((*at, key), f"does not apply to the type {plant.type!r}")
        elif key in REQUIRED and plant.type in types and not given:
            problems.add((*at, key), f"is required for the type {plant.type!r}")
    levels = _noise_levels(plant, subsystems, problems, at)
    _check_signals(plant, subsystems, problems, at, elsewhere if plant.type in LINKS else ())
    if plant.type in LINKS:
        _check_link(plant, problems, at)
    sizes = [(len(part.states), len(part.inputs)) for part in subsystems.values()]
    if plant.type == "quadruple_tank" and sizes != [(2, 1)] * 2:
        problems.add(
            (*at, "type"), "the quadruple tank needs two subsystems, each with two levels and one pump"
        )
    if plant.type in ("ode", "quadruple_tank") and any(part.transfer for part in subsystems.values()):
        problems.add((*at, "type"), 'gives states, which transfer functions do not have; use "python"')
    return plant.model_copy(update=levels)


def _count(subsystems: Mapping[str, Subsystem], name: str, signals: str) -> int:
    if name not in subsystems:
        raise Invalid(no_such("subsystem", name, subsystems))
    return len(getattr(subsystems[name], signals))


def _noise_levels(
    plant: PlantSettings, subsystems: Mapping[str, Subsystem], problems: Problems, at: Key
) -> dict[str, object]:
    levels: dict[str, object] = {}
    for key in plant.model_fields_set & {"process_noise", "measurement_noise"}:
        noise, signals = getattr(plant, key), "states" if key == "process_noise" else "measured"
        with problems.at(*at, key):
            if isinstance(noise, dict):
                sized = {
                    name: _numbers.vector(_numbers.array(v, None), _count(subsystems, name, signals))
                    for name, v in noise.items()
                }
                levels[key] = {name: _numbers.non_negative(v).tolist() for name, v in sized.items()}
            elif (level := _numbers.array(noise, None)).ndim:
                raise Invalid("must be one number, or a table with an entry for each subsystem")
            else:
                levels[key] = float(_numbers.non_negative(level))
    return levels


def _check_signals(
    plant: PlantSettings,
    subsystems: Mapping[str, Subsystem],
    problems: Problems,
    at: Key,
    elsewhere: Collection[str],
) -> None:
    ids_are = {"opcua": "node ids", "fmu": "variables"}.get(plant.type, "ids")
    for name, ids in plant.signals.items():
        with problems.at(*at, "signals", name):
            sizes = _count(subsystems, name, "measured"), _count(subsystems, name, "inputs")
            if (len(ids.states), len(ids.inputs)) != sizes:
                raise Invalid(f"needs {sizes[0]} {ids_are} for what is measured, and {sizes[1]} for inputs")
            for key, like, types in (
                ("read_back", "inputs", LINKS),
                ("disturbances", "disturbances", ["fmu"]),
            ):
                if (given := getattr(ids, key)) and plant.type not in types:
                    problems.add((*at, "signals", name, key), f"does not apply to the type {plant.type!r}")
                elif given and len(given) != (size := _count(subsystems, name, like)):
                    problems.add((*at, "signals", name, key), f"needs {size} {ids_are}, not {len(given)}")
    served = {name for name, part in subsystems.items() if not part.remote} - set(elsewhere)
    if "signals" in plant.model_fields_set and (missing := served - plant.signals.keys()):
        problems.add((*at, "signals"), f"has no {ids_are} for {min(missing)!r}")


def _check_link(plant: PlantSettings, problems: Problems, at: Key) -> None:
    from plant_sim._access import server_at
    from plant_sim._modbus import Modbus
    from plant_sim._mqtt import Mqtt
    from plant_sim._opcua import OpcUa

    for secret in SECRETS:
        variable = getattr(plant, f"{secret}_env")
        if variable is not None and getattr(plant, f"{secret}_file") is not None:
            problems.add((*at, f"{secret}_env"), f"cannot be given with {secret}_file")
        # It is not quoted, as it may be the password itself.
        elif variable is not None and not re.fullmatch(r"[A-Za-z_]\w*", variable, re.ASCII):
            problems.add((*at, f"{secret}_env"), "must be the name of an environment variable")
    if plant.private_key and not plant.certificate:
        problems.add((*at, "private_key"), "needs certificate")
    driver = OpcUa if plant.type == "opcua" else Modbus if plant.type == "modbus" else Mqtt
    if plant.endpoint is not None:
        try:
            server = server_at(plant.endpoint, driver.PORTS)
            if (plant.password_file or plant.password_env) and not server.user:
                raise ValueError(f"needs a user for the password: {server.scheme}://user@host:port")
            if server.scheme == "mqtt" and (plant.ca_file or plant.certificate):
                raise ValueError("must begin with mqtts:// for the certificates to be used")
        except ValueError as error:
            problems.add((*at, "endpoint"), str(error))
    # Node ids are read by asyncua, which only the gateway needs to have.
    if plant.type != "opcua":
        _check_ids(plant, problems, at)


def _check_ids(plant: PlantSettings, problems: Problems, at: Key) -> None:
    from plant_sim._payloads import parse_topic
    from plant_sim._registers import parse_register

    named: list[tuple[Key, str, bool]] = [
        ((*at, "signals", name, key, k), text, key == "inputs")
        for name, ids in plant.signals.items()
        for key in ("states", "inputs", "read_back")
        for k, text in enumerate(getattr(ids, key))
    ]
    named += [((*at, "heartbeat"), plant.heartbeat, True)] if plant.heartbeat is not None else []
    # Who writes to each register, or to each field and to all that holds it.
    taken: dict[object, str] = {}
    holding: dict[object, str] = {}
    for key, text, written in named:
        try:
            own: list[object]
            outer: list[object] = []
            if plant.type == "modbus":
                register = parse_register(text, written)
                unit = plant.unit if register.unit is None else register.unit
                own = [(unit, register.table, register.address + k) for k in range(register.size)]
                if written and register.table == "coil" and key[-1] != "heartbeat":
                    raise ValueError(f"{text!r}: an input needs a holding register")
            else:
                topic, path = parse_topic(text, written)
                steps = (topic, *filter(None, path.split(".")))
                own, outer = [steps], [steps[:k] for k in range(1, len(steps))]
            others = [taken.get(place) for place in own + outer] + [holding.get(place) for place in own]
            if written and (other := next(filter(None, others), None)):
                raise ValueError(f"{text!r} would overwrite {other!r}")
        except ValueError as error:
            problems.add(key, str(error))
            continue
        if written:
            taken |= dict.fromkeys(own, text)
            holding |= dict.fromkeys(outer, text)
