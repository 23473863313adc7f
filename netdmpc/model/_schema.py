"""The keys of a project file. Numbers and their shapes are checked where they are read."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, BeforeValidator, Field, ValidationError, WithJsonSchema

from netdmpc._errors import suggestion
from netdmpc._settings import SolverSettings, Table
from netdmpc.model._limits import MAX_HORIZON, MAX_NAME_LENGTH, MAX_SUBSYSTEMS
from netdmpc.model._problems import Problems

FORMAT = 1
T = TypeVar("T", bound=BaseModel)


def _whole(value: Any) -> Any:
    whole = isinstance(value, np.integer) or (isinstance(value, float) and value.is_integer())
    return int(value) if whole else value


def _listed(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value


Whole = Annotated[int, BeforeValidator(_whole)]
Seconds = Annotated[float, Field(gt=0, le=1e9)]
Port = Annotated[Whole, Field(ge=1, le=65535)]
Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH)]
Names = Annotated[list[Name], BeforeValidator(_listed)]
Numbers = Annotated[Any, WithJsonSchema({"type": ["number", "array", "string", "null"]})]
Signal = Annotated[Any, WithJsonSchema({"type": ["number", "array", "string", "object", "null"]})]


def _key(description: str) -> Any:
    return Field(None, description=description)


class SoftTable(Table):
    """A violation v costs linear·v + ½·quadratic·v²."""

    linear: Numbers = 0
    quadratic: Numbers = 0


class LinkTable(Table):
    """How another subsystem acts on this one."""

    A: Numbers = _key("Effect of its state.")
    B: Numbers = _key("Effect of its input.")
    E: Numbers = _key("Effect of its known disturbance.")
    A_self: Numbers = _key("Added to this subsystem's own A while the link exists.")


class SignalTable(Table):
    """What may change while running: one value, or a row for each step."""

    x_ref: Signal = _key("State target.")
    u_ref: Signal = _key("Input target.")
    disturbance: Signal = _key("Known disturbance.")
    x_min: Signal = _key("Lower bound on x(1)…x(N).")
    x_max: Signal = _key("Upper bound on x(1)…x(N).")
    xf_min: Signal = _key("Hard lower bound on x(N).")
    xf_max: Signal = _key("Hard upper bound on x(N).")
    u_min: Signal = _key("Lower bound on the input.")
    u_max: Signal = _key("Upper bound on the input.")
    du_min: Signal = _key("Lower bound on the input's change per step.")
    du_max: Signal = _key("Upper bound on the input's change per step.")


class SubsystemTable(SignalTable):
    """One part of the plant, with its own controller."""

    A: Numbers = _key("State matrix.")
    B: Numbers = _key("Input matrix.")
    E: Numbers = _key("Known-disturbance matrix.")
    system: Any = _key("From Python only: a state-space object in place of A and B.")
    states: Names | None = None
    inputs: Names | None = None
    disturbances: Names | None = None
    x_op: Numbers = _key("State at the operating point.")
    u_op: Numbers = _key("Input at the operating point.")
    Q: Numbers = _key("State weight.")
    R: Numbers = _key("Input weight.")
    Qf: Numbers = _key('Terminal weight, or "riccati".')
    R_du: Numbers = _key("Weight on the input's change per step.")
    x_soft: SoftTable | None = None
    x0: Numbers = _key("State at the start.")
    u_prev: Numbers = _key("Input before the start.")
    u_safe: Numbers = _key("Input applied when no plan is left.")
    connected: bool = True
    remote: bool = Field(False, description="The model is on another host; only sizes and links are here.")
    links: dict[Name, LinkTable] = Field({}, alias="from")


class RowsTable(Table):
    x: dict[Name, Numbers] = {}
    u: dict[Name, Numbers] = {}


class ConstraintTable(RowsTable):
    """Bounds on rows s = Σ x[j]·x_j + Σ u[j]·u_j."""

    min: Numbers = None
    max: Numbers = None
    soft: SoftTable | None = None


class CostTable(RowsTable):
    """Adds l1·‖s − target‖₁ at each stage."""

    l1: Numbers
    target: Numbers = 0


class EventTable(Table):
    """A change that takes effect before the measurement of `step`."""

    step: Annotated[Whole, Field(ge=0, le=10**15)]
    subsystem: Name
    set: SignalTable | None = None
    action: Literal["plug", "unplug"] | None = None


class ControlSettings(Table):
    """Options of the controller around the solver."""

    offset_free: bool = False
    offset_gain: float = Field(0.3, gt=0, le=1)
    delay_compensation: bool = False


class OpcUaSignals(Table):
    """The node ids of a subsystem's signals, in their order."""

    states: list[str]
    inputs: list[str] = []


class PlantSettings(Table):
    """What the gateway measures and drives."""

    type: Literal["linear", "quadruple_tank", "ode", "python", "opcua"] = "linear"
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    process_noise: Signal = 0
    measurement_noise: Signal = 0
    delay: bool = False
    source: str | None = _key('"file.py:name" or "package.module:name", for ode and python.')
    options: dict[str, Any] = {}
    endpoint: str | None = _key("opc.tcp://host:port, for opcua.")
    signals: dict[Name, OpcUaSignals] = {}
    security: str = Field("", description="Policy,Mode,certificate,private key, for opcua.")


class NetworkSettings(Table):
    """Routing, and how long to wait for what."""

    route: Literal["direct", "broker"] = "direct"
    timeout: Seconds = Field(2.0, ge=0.05, description="Silence after which a process or link is lost.")
    join_timeout: Seconds = Field(120.0, description="Wait for the broker, and for all nodes at the start.")
    step_timeout: Seconds = Field(120.0, description="Longest wait for a step without --realtime.")
    deadline: float = Field(0.8, gt=0, le=1, description="Share of the sample time for solving.")
    speed: float = Field(1.0, gt=0, description="Plant seconds per real second with --realtime.")


class HostTable(Table):
    """One machine, and what runs on it."""

    address: Annotated[str, Field(pattern=r"^[A-Za-z0-9:][A-Za-z0-9.:_-]*$", max_length=253)]
    bind: Annotated[str, Field(pattern=r"^[A-Za-z0-9:*][A-Za-z0-9.:_-]*$")] | None = None
    broker: bool = False
    plant: bool = False
    subsystems: Names = []
    port: Port = Field(5570, description="The first of this host's consecutive ports.")
    metrics_port: Port | None = None


class ProjectTable(Table):
    """A netdmpc project."""

    schema_: str | None = Field(None, alias="$schema")
    format: Annotated[Whole, Field(ge=1)] = FORMAT
    sample_time: Seconds
    horizon: Annotated[Whole, Field(ge=1, le=MAX_HORIZON)]
    time: Literal["continuous", "discrete"]
    subsystems: Annotated[dict[Name, SubsystemTable], Field(min_length=1, max_length=MAX_SUBSYSTEMS)]
    constraints: dict[Name, ConstraintTable] = {}
    costs: dict[Name, CostTable] = {}
    events: Annotated[list[EventTable], BeforeValidator(_listed)] = []
    solver: SolverSettings = SolverSettings.model_construct()
    control: ControlSettings = ControlSettings.model_construct()
    plant: PlantSettings = PlantSettings.model_construct()
    network: NetworkSettings = NetworkSettings.model_construct()
    hosts: dict[Name, HostTable] = {}


def validate(table: type[T], data: Mapping[str, Any], problems: Problems) -> T | None:
    """Note every wrong key in `problems`. Returns what is left without them, if that is valid."""
    for last_try in (False, True):
        try:
            return table.model_validate(dict(data))
        except ValidationError as error:
            if last_try:
                break
            for problem in error.errors():
                key = tuple(part for part in problem["loc"] if part != "[key]")
                cause = (
                    problem["msg"].replace("Input should", "must").replace("a valid dictionary", "a table")
                )
                cause = cause.partition(" or instance of")[0]
                if problem["type"] == "extra_forbidden":
                    cause = f"unknown key{suggestion(str(key[-1]), _keys_at(table, key[:-1]))}"
                elif problem["type"] == "missing":
                    cause = "is required"
                elif isinstance(problem["input"], str | int | float):
                    cause += f", not {repr(problem['input'])[:40]}"
                problems.add(key, cause)
                data = _without(data, key)
    return None


def _without(data: Any, key: tuple[str | int, ...]) -> Any:
    if isinstance(data, Mapping) and key and key[0] in data:
        rest = {name: value for name, value in data.items() if name != key[0]}
        leaf = len(key) == 1 or not isinstance(data[key[0]], Mapping)
        return rest if leaf else {**data, key[0]: _without(data[key[0]], key[1:])}
    return data


def _tables_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _tables_in(argument)


def _keys_at(table: type[BaseModel], key: tuple[str | int, ...]) -> list[str]:
    parts = list(key)
    while True:
        fields = {field.alias or name: field for name, field in table.model_fields.items()}
        if not parts:
            return list(fields)
        annotation = fields[str(parts.pop(0))].annotation
        table = next(_tables_in(annotation))
        if getattr(annotation, "__origin__", None) in (dict, list):
            parts.pop(0)
