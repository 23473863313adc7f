"""The bodies of all messages but the iterates. docs/protocol.md specifies them."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from netdmpc.net._codec import Malformed

BROKER, GATEWAY, OPERATOR = "broker", "gateway", "operator"

Array = np.ndarray
Count = Annotated[int, Field(ge=0, lt=2**62)]
Epoch = Annotated[int, Field(ge=0, lt=2**29)]
Pair = tuple[str, str]
# Subsystem -> key -> (first step, a row per step).
Overrides = dict[str, dict[str, tuple[Count, Array]]]


def node_name(subsystem: str) -> str:
    return f"node:{subsystem}"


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


class Member(Body):
    incarnation: Count
    subsystems: list[str]
    endpoint: Annotated[str, Field(pattern=r"^tcp://[\w.:%\[\]-]+:\d{1,5}$", max_length=300)] | None


class Join(Body):
    member: Member
    # The name that protocol 1 gives it.
    outline: Signature
    epoch: Epoch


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


class Roster(Body):
    epoch: Epoch
    members: dict[str, Member]
    cuts: list[Pair]
    keys: dict[str, str]
    # The broker's ports to publish to and to subscribe at, on the broker route.
    relay: tuple[int, int] | None
    additions: list[dict[str, Any]]
    # For the gateway only.
    checkpoint: Checkpoint | None = None


class Layout(Body):
    present: list[str]
    hosts: dict[str, list[str]]
    cuts: list[Pair]
    additions: Count


class Measurement(Body):
    """Without a `step`, it asks only for initialization."""

    turn: Count
    wiring: Count
    layout: Layout | None = None
    step: Count | None = None
    budget: float | None = None
    # Subsystem -> (state, previous input).
    subsystems: dict[str, tuple[Array, Array]] = {}
    overrides: Overrides = {}
    # Subsystem outside the solve -> its expected (x, u, d).
    outside: dict[str, tuple[Array, Array, Array]] = {}


class Plan(Body):
    status: Annotated[str, Field(pattern=r"^[a-z_]{1,40}$")]
    iterations: Count
    exchanges: Count
    residual: float
    inputs: Array
    states: Array


class Reply(Body):
    turn: Count
    plans: dict[str, Plan] = {}
    messages: list[str] = []
    recomputed: list[str] = []


class Row(Body):
    x: Array
    u: Array
    status: str
    iterations: Count = 0
    exchanges: Count = 0
    residual: float = float("nan")
    latency_ms: float = float("nan")


class Record(Body):
    step: Count
    rows: dict[str, Row]
    cost: float
    deadline_ms: float | None
    events: list[dict[str, Any]]
    checkpoint: Checkpoint


class Command(Body):
    id: Count
    action: Literal["status", "set", "plug", "unplug", "stop"]
    subsystem: str = ""
    values: dict[str, Any] = {}
    addition: dict[str, Any] | None = None


class Answer(Body):
    id: Count
    error: str | None = None
    result: dict[str, Any] = {}
