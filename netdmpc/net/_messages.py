"""The bodies of all messages but the iterates. docs/protocol.md specifies them."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from netdmpc.net._codec import Malformed

BROKER, GATEWAY, OPERATOR, SIMULATOR = "broker", "gateway", "operator", "simulator"

Array = np.ndarray
Count = Annotated[int, Field(ge=0, lt=2**62)]
Epoch = Annotated[int, Field(ge=0, lt=2**29)]
Pair = tuple[str, str]
# Subsystem or address -> key -> (first step, a row per step).
Overrides = dict[str, dict[str, tuple[Count, Array]]]
# The first step, the rows, their times, whether those are dates, and the seconds after which they repeat.
SeriesPart = tuple[Count, Array, Array | None, bool, Annotated[float, Field(gt=0)] | None]
# Subsystem or address -> key -> signal, or "" for all of them.
Schedules = dict[str, dict[str, dict[str, SeriesPart]]]
# Subsystem or address -> key -> a weight or a part of the model.
Tunings = Mapping[str, Mapping[str, Array]]
# The state, the states within the step, the disturbance, and the drift of the input target.
Carried = tuple[Array, Array, Array, Array]


def node_name(subsystem: str) -> str:
    return f"node:{subsystem}"


def gateway_name(site: str | None) -> str:
    return GATEWAY if site is None else f"{GATEWAY}:{site}"


def is_gateway(process: str) -> bool:
    return process.partition(":")[0] == GATEWAY


def shard_name(index: int, count: int) -> str:
    return f"shard:{index}/{count}"


class Body(BaseModel):
    """Unknown fields are ignored, so that a later release can add some."""

    model_config = ConfigDict(arbitrary_types_allowed=True, defer_build=True)

    @classmethod
    def read(cls, body: Any) -> Self:
        try:
            return cls.model_validate(body)
        except ValidationError as error:
            raise Malformed(f"not a {cls.__name__}: {error.errors()[0]['loc']}") from None


class Signature(Body):
    """What all processes must agree on."""

    settings: dict[str, Any]
    # Subsystem -> its numbers of states, inputs and disturbances, and a checksum of its operating point.
    sizes: dict[str, tuple[int, int, int, int]]
    # Subsystem, constraint or cost -> the subsystems that it reads.
    links: dict[str, list[str]]
    # Subsystem -> its outputs, sensors and dead time, where it has any.
    details: dict[str, dict[str, Any]] = {}
    # Subsystem -> a fingerprint of its table, where the process has the model. These may differ.
    versions: dict[str, Annotated[str, Field(max_length=64)]] = {}


class Member(Body):
    incarnation: Count
    subsystems: list[str]
    endpoint: Annotated[str, Field(pattern=r"^tcp://[\w.:%\[\]-]+:\d{1,5}$", max_length=300)] | None
    # The version of its solver's rounds, and whether it answers a `probe`.
    rounds: Count = 1
    echoes: bool = False


class Join(Body):
    member: Member
    # The name that protocol 1 gives it.
    outline: Signature
    epoch: Epoch


class Hello(Join):
    """A node's way in while it has no broker."""

    # How many of the newcomers it knows.
    additions: Count


class Echo(Body):
    incarnation: Count
    # The peers that do not answer it.
    silent: list[str] = []
    # Seconds for which its own work may keep it from answering.
    busy: Annotated[float, Field(ge=0)] = 0.0
    # Its newest turn.
    turn: Count = 0


class Beat(Body):
    incarnation: Count
    epoch: Epoch
    # Peers not heard from lately, and those heard from.
    silent: list[str]
    heard: list[str]
    # Seconds that the main loop has been busy, and that it has been answering.
    busy: float
    calm: float
    dropped: Count


class Ack(Body):
    incarnation: Count
    # The last step that the broker has taken for the run folder; -1 before the first.
    recorded: int


class Checkpoint(Body):
    """What a gateway needs to go on after `step`."""

    step: Count
    absent: list[str]
    overrides: Overrides
    applied: dict[str, Array]
    plant: Any
    tunings: Tunings = {}
    estimates: Mapping[str, Carried] = {}
    # Subsystem -> a row of its input and disturbance for each step, the newest first.
    history: dict[str, Array] = {}
    manual: Mapping[str, Array] = {}
    stopping: bool = False
    # The Unix time of step 0, where the steps follow the wall clock.
    origin: float | None = None
    # The overrides that go by the clock, whole. `overrides` has only their rows of this step's horizon.
    schedules: Schedules = {}


class Command(Body):
    id: Count
    action: Literal["status", "set", "plug", "unplug", "stop", "stop_safely", "start"]
    subsystem: str = ""
    values: dict[str, Any] = {}
    addition: dict[str, Any] | None = None


class Roster(Body):
    epoch: Epoch
    members: dict[str, Member]
    cuts: list[Pair]
    keys: dict[str, str]
    # The broker's ports to publish to and to subscribe at, on the broker route.
    relay: tuple[int, int] | None
    additions: list[dict[str, Any]]
    # For the gateway only: where to go on, and the commands that were accepted for later steps.
    checkpoint: Checkpoint | None = None
    pending: list[tuple[Count, Command]] = []
    # With sites, once the run has begun: the Unix time of step 0.
    origin: Annotated[float, Field(allow_inf_nan=False)] | None = None


class Layout(Body):
    present: list[str]
    hosts: dict[str, list[str]]
    cuts: list[Pair]
    additions: Count
    # The hosts and the gateway itself, since a roster is not kept up while the broker is away.
    members: dict[str, Member] = {}
    # With sites: a digest of all that they must agree on. Only nodes with the same one solve together.
    tag: Annotated[str, Field(max_length=64)] = ""


class Outlook(Body):
    """What a subsystem is expected to do, for a site that it acts on."""

    x: Array
    u: Array
    d: Array
    # The input and the disturbance of the step before.
    past: Array | None = None
    estimate: Carried | None = None


class Bulletin(Body):
    """What a site tells all others at each step."""

    site: str
    # -1 while initializing, before the first.
    step: Annotated[int, Field(ge=-1, lt=2**31)]
    # Grows with each one that the site sends.
    serial: Count
    # By site: how often its part of the layout has changed, as far as this one knows.
    versions: dict[str, Annotated[int, Field(ge=0, lt=2**29)]]
    # The sites whose bulletins it gets in time.
    hears: list[str]
    gateway: Member
    hosts: dict[str, Member]
    cuts: list[Pair]
    absent: list[str]
    outlooks: dict[str, Outlook] = {}


class Measurement(Body):
    """Without a `step`, it asks only for initialization."""

    turn: Count
    wiring: Count
    layout: Layout | None = None
    step: Count | None = None
    budget: float | None = None
    # Seconds after which a neighbour that does not answer is silent.
    patience: Annotated[float, Field(gt=0)] | None = None
    # Subsystem -> (measured signals, previous input).
    subsystems: dict[str, tuple[Array, Array]] = {}
    overrides: Overrides = {}
    # Subsystem outside the solve -> its expected (x, u, d).
    outside: dict[str, tuple[Array, Array, Array]] = {}
    # With the layout. A change of them is a new wiring.
    tunings: Tunings = {}
    # Of the last step, and the signals that acted before this one.
    estimates: Mapping[str, Carried] = {}
    past: dict[str, Array] = {}
    # The inputs over the horizon, where they are not the node's to choose.
    held: dict[str, Array] = {}
    # The Unix time of step 0, where the steps follow the wall clock.
    origin: float | None = None
    # As in the `Idle` before this step, if there was one.
    precise: bool = False


class Idle(Body):
    """The step of `turn` is over, and there are `budget` seconds in which to solve the next one ahead."""

    turn: Count
    budget: Annotated[float, Field(gt=0, allow_inf_nan=False)]
    past: dict[str, Array] = {}
    # Whether to factor in double-double where that is cheap. All nodes of an island must be told the same.
    precise: bool = False


class Plan(Body):
    status: Annotated[str, Field(pattern=r"^[a-z_]{1,40}$")]
    iterations: Count
    exchanges: Count
    residual: float
    inputs: Array
    states: Array
    estimate: Carried | None = None
    # Those of the exchanges that came before the measurement.
    ahead: Count = 0


class Reply(Body):
    turn: Count
    plans: dict[str, Plan] = {}
    messages: list[str] = []
    recomputed: list[str] = []
    # The newest project format that the node understands.
    format: Count = 1
    # Whether it has a use for idle time.
    eager: bool = False


class Row(Body):
    # What was measured.
    x: Array
    u: Array
    status: str
    iterations: Count = 0
    exchanges: Count = 0
    residual: float = float("nan")
    latency_ms: float = float("nan")
    # The states and outputs, where they are not just the measurements.
    estimate: Array | None = None
    # The targets of what is measured, for the operator's view.
    target: Array | None = None
    # Those of the exchanges that came before the measurement.
    ahead: Count = 0


class Record(Body):
    step: Count
    rows: dict[str, Row]
    cost: float
    deadline_ms: float | None
    events: list[dict[str, Any]]
    checkpoint: Checkpoint
    # The step's date and time, in seconds since 1970 UTC, where the run has any.
    stamp: float | None = None
    # The step recorded before, if the clock has skipped the ones between.
    previous: int | None = None


class Answer(Body):
    id: Count
    error: str | None = None
    result: dict[str, Any] = {}


class Visit(Body):
    """A gateway's request to the simulator."""

    id: Count
    step: Count
    present: list[str]
    # Seconds for which other sites may hold up this step's measurement.
    wait: Annotated[float, Field(ge=0, allow_inf_nan=False)]
    inputs: dict[str, Array] = {}
    disturbances: dict[str, Array] = {}


class Samples(Body):
    id: Count
    measured: dict[str, Array] = {}
