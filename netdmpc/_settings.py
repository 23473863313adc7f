"""The tables of settings, shared by the project file and the Python API."""

from typing import Annotated, Literal

from pydantic import Field

from netdmpc._tables import Names, Port, Seconds, Table, Whole, optional

# One iteration of `overlap`, and the start of a solve.
LEAST_BUDGET = 6


class SolverSettings(Table):
    """How the optimisation problem is solved."""

    algorithm: Literal["distributed", "parallel"] = "distributed"
    metric: Literal["auto", "tree", "overlap", "block", "trace", "condition", "norm2", "norm1"] = "auto"
    restart: bool = True
    tolerance: float = Field(default=1e-4, ge=1e-12, le=0.1)
    max_iterations: int = Field(default=20_000, ge=1, le=10**9)
    max_exchanges: Annotated[Whole, Field(ge=LEAST_BUDGET, le=10**9)] | None = optional(
        "A budget of rounds for each step."
    )
    sdp: Literal["fixed_point", "scs"] = Field(
        default="fixed_point", description="How the trace metric is computed."
    )


class ControlSettings(Table):
    """Options of the controller around the solver."""

    offset_free: bool = False
    offset_gain: float = Field(0.3, gt=0, le=1)
    delay_compensation: bool = False


class NetworkSettings(Table):
    """Routing, and how long to wait for what."""

    route: Literal["direct", "broker"] = "direct"
    shortcuts: bool = Field(False, description="Let nodes that are not neighbours talk, for a lower tree.")
    solve_ahead: bool = Field(True, description="With --realtime, solve for the predicted state while idle.")
    timeout: Seconds = Field(2.0, ge=0.05, description="Silence after which a process or link is lost.")
    join_timeout: Seconds = Field(120.0, description="Wait for the broker, and for all nodes at the start.")
    step_timeout: Seconds = Field(120.0, description="Longest wait for a step without --realtime.")
    deadline: float = Field(0.8, gt=0, le=1, description="Share of the sample time for solving.")
    speed: float = Field(1.0, gt=0, description="Plant seconds per real second with --realtime.")


class RecordSettings(Table):
    """How much of a run is kept."""

    segment_mb: float = Field(100.0, gt=0, description="Size at which the records go on in new files.")
    keep_mb: float = Field(10_000.0, gt=0, description="Size above which the oldest segment is deleted.")
    keep_days: Annotated[float, Field(gt=0)] | None = optional("Age at which a segment is deleted.")


class HostTable(Table):
    """One machine, and what runs on it."""

    address: Annotated[str, Field(pattern=r"^[A-Za-z0-9:][A-Za-z0-9.:_%-]*$", max_length=253)]
    bind: Annotated[str, Field(pattern=r"^[A-Za-z0-9:*][A-Za-z0-9.:_%-]*$")] | None = None
    broker: bool = False
    plant: bool = False
    sites: Names = Field([], description="Those whose gateways it runs.")
    subsystems: Names = []
    port: Port = Field(5570, description="The first of this host's consecutive ports.")
    metrics_port: Port | None = None
