"""The keys of a project file. Numbers and their shapes are checked where they are read."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, Field, ValidationError

from netdmpc._errors import suggestion
from netdmpc._plant_settings import PlantSettings, SiteTable
from netdmpc._problems import Key, Problems
from netdmpc._settings import (
    ControlSettings,
    HostTable,
    NetworkSettings,
    RecordSettings,
    SolverSettings,
)
from netdmpc._tables import Name, Names, Numbers, Seconds, Table, Whole, listed, optional
from netdmpc.project._limits import MAX_HORIZON, MAX_SUBSYSTEMS

FORMAT = 2
T = TypeVar("T", bound=BaseModel)


class SoftTable(Table):
    """A violation v costs linear·v + ½·quadratic·v²."""

    linear: Numbers = 0
    quadratic: Numbers = 0


class LinkTable(Table):
    """How another subsystem acts on this one."""

    A: Numbers = optional("Effect of its state.")
    B: Numbers = optional("Effect of its input.")
    E: Numbers = optional("Effect of its known disturbance.")
    C: Numbers = optional("Effect of its state on this subsystem's outputs.")
    A_self: Numbers = optional("Added to this subsystem's own A while the link exists.")
    C_self: Numbers = optional("Added to this subsystem's own C while the link exists.")


class TransferTable(Table):
    """From one input or disturbance to one output, in seconds."""

    output: Name
    input: Name
    source: Name | None = Field(None, alias="from", description="Whose input it is, if not this subsystem's.")
    gain: float | None = None
    time_constant: float | None = Field(None, ge=0)
    num: Numbers = optional("Numerator, the highest power first.")
    den: Numbers = optional("Denominator, the highest power first.")
    delay: float = Field(0.0, ge=0)


class EstimatorTable(Table):
    """Standard deviations a step, for the Kalman filter."""

    process_noise: Numbers = optional("Of each state.")
    measurement_noise: Numbers = optional("Of each measured signal.")


class SensorsTable(Table):
    """What makes a measurement bad. Each has a value for all measured signals, or one for each."""

    min: Numbers = optional("The least that the sensor can show.")
    max: Numbers = optional("The most that the sensor can show.")
    max_jump: Numbers = optional("The largest change in a step.")
    stuck_steps: Numbers = optional("A value that has not changed for so many steps is stuck.")
    missing_steps: Numbers = optional("For how many steps a prediction may stand in.")


class TunableTable(Table):
    """What may change while running. Targets, prices and bounds take one value, or a row for each step."""

    x_ref: Numbers = optional("State target.")
    u_ref: Numbers = optional("Input target.")
    y_ref: Numbers = optional("Output target.")
    u_price: Numbers = optional("Price of the input, of either sign.")
    disturbance: Numbers = optional("Known disturbance.")
    x_min: Numbers = optional("Lower bound on x(1)…x(N).")
    x_max: Numbers = optional("Upper bound on x(1)…x(N).")
    xf_min: Numbers = optional("Hard lower bound on x(N).")
    xf_max: Numbers = optional("Hard upper bound on x(N).")
    u_min: Numbers = optional("Lower bound on the input.")
    u_max: Numbers = optional("Upper bound on the input.")
    du_min: Numbers = optional("Lower bound on the input's change per step.")
    du_max: Numbers = optional("Upper bound on the input's change per step.")
    y_min: Numbers = optional("Lower bound on y(1)…y(N).")
    y_max: Numbers = optional("Upper bound on y(1)…y(N).")
    A: Numbers = optional("State matrix.")
    B: Numbers = optional("Input matrix.")
    E: Numbers = optional("Known-disturbance matrix.")
    C: Numbers = optional("Output matrix.")
    Q: Numbers = optional("State weight.")
    R: Numbers = optional("Input weight.")
    Qf: Numbers = optional('Terminal weight, or "riccati".')
    R_du: Numbers = optional("Weight on the input's change per step.")
    Qy: Numbers = optional("Output weight.")
    x_soft: SoftTable | None = None
    y_soft: SoftTable | None = None
    u_safe: Numbers = optional("Input applied when no plan is left.")
    links: dict[Name, LinkTable] = Field({}, alias="from")


class SubsystemTable(TunableTable):
    """One part of the plant, with its own controller."""

    system: Any = optional("From Python only: a state-space or transfer function object.")
    transfer: Annotated[list[TransferTable], BeforeValidator(listed)] | None = None
    states: Names | None = None
    inputs: Names | None = None
    disturbances: Names | None = None
    outputs: Names | None = None
    measured: Names | None = optional("The states and outputs that have sensors.")
    estimator: EstimatorTable | None = None
    sensors: SensorsTable | None = None
    input_delay: Numbers = optional("Dead time of each input, in seconds.")
    move_blocks: Annotated[list[Annotated[Whole, Field(ge=1)]], BeforeValidator(listed)] | None = optional(
        "The input is held over blocks of these lengths."
    )
    x_op: Numbers = optional("State at the operating point.")
    u_op: Numbers = optional("Input at the operating point.")
    y_op: Numbers = optional("Output at the operating point.")
    x0: Numbers = optional("State at the start.")
    u_prev: Numbers = optional("Input before the start.")
    connected: bool = True
    remote: bool = Field(False, description="The model is on another host; only sizes and links are here.")


class RowsTable(Table):
    x: dict[Name, Numbers] = {}
    u: dict[Name, Numbers] = {}


class ConstraintTable(RowsTable):
    """Bounds on rows s = Σ x[j]·x_j + Σ u[j]·u_j."""

    min: Numbers = None
    max: Numbers = None
    soft: SoftTable | None = None


class CostTable(RowsTable):
    """Costs of the same rows."""

    l1: Numbers = optional("Adds l1·‖s − target‖₁ at each stage.")
    l2: Numbers = optional("Adds ½·l2·‖s − target‖² at each stage.")
    price: Numbers = optional("Adds price·s at each stage.")
    peak: Numbers = optional("Adds this times the largest excess of s over target.")
    target: Numbers = 0


class ChangeTable(TunableTable, ConstraintTable, CostTable):
    """New values for a subsystem, a constraint or a cost."""

    manual: Any = optional("Inputs to hold; true for where they are, and false to give them back.")

    def given(self) -> dict[str, Any]:
        return dict(sorted(_given(self).items()))


def _given(value: Any) -> Any:
    if isinstance(value, BaseModel):
        fields = type(value).model_fields
        return {fields[key].alias or key: _given(getattr(value, key)) for key in value.model_fields_set}
    return {key: _given(item) for key, item in value.items()} if type(value) is dict else value


class EventTable(Table):
    """A change that takes effect before the measurement of `step`."""

    step: Annotated[Whole, Field(ge=0, le=10**15)]
    subsystem: Annotated[str, Field(description="Or constraints.NAME, or costs.NAME.")]
    set: ChangeTable | None = None
    action: Literal["plug", "unplug"] | None = None


class ProjectTable(Table):
    """A netdmpc project."""

    schema_: str | None = Field(None, alias="$schema")
    format: Annotated[Whole, Field(ge=1)] = FORMAT
    sample_time: Seconds
    horizon: Annotated[Whole, Field(ge=1, le=MAX_HORIZON)]
    time: Literal["continuous", "discrete"]
    start: Any = optional("The date and time of step 0.")
    timezone: Name = Field("UTC", description="An IANA name, for local stamps and daily schedules.")
    discretisation: Literal["held", "collocation"] | None = None
    subsystems: Annotated[dict[Name, SubsystemTable], Field(min_length=1, max_length=MAX_SUBSYSTEMS)]
    constraints: dict[Name, ConstraintTable] = {}
    costs: dict[Name, CostTable] = {}
    events: Annotated[list[EventTable], BeforeValidator(listed)] = []
    # Not model_construct(): before 2.14, pydantic cannot put a default of an unbuilt model in the schema.
    solver: SolverSettings = SolverSettings.model_validate({})
    control: ControlSettings = ControlSettings.model_validate({})
    plant: PlantSettings = PlantSettings.model_validate({})
    network: NetworkSettings = NetworkSettings.model_validate({})
    record: RecordSettings = RecordSettings.model_validate({})
    hosts: dict[Name, HostTable] = {}
    sites: dict[Name, SiteTable] = {}


def validate(table: type[T], data: Mapping[str, Any], problems: Problems, at: Key = ()) -> T | None:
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
                problems.add((*at, *key), cause)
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
        if getattr(annotation, "__origin__", None) is dict or (parts and isinstance(parts[0], int)):
            parts.pop(0)
