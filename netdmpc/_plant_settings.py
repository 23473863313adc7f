"""The `[plant]` table, and the sites that may each have one."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal

from pydantic import AliasChoices, Field, PlainSerializer, WrapValidator, model_validator

from netdmpc._tables import Name, Names, Numbers, Seconds, Table, Whole, optional

LINKS = ("opcua", "modbus", "mqtt")
# Each secret is named by SECRET_file or SECRET_env. It may also stand inside the key given here.
SECRETS = {"password": "endpoint", "key_password": "security"}


class Held(str):
    """The name of an environment variable that stands for a secret which the project itself gave.

    The secret goes along while the tables stay in memory. Whatever writes or shows them sees only the name.
    """

    secret: str


def _keep_held(value: Any, validate: Callable[[Any], str]) -> str:
    return value if isinstance(value, Held) else validate(value)


Variable = Annotated[str, WrapValidator(_keep_held), PlainSerializer(lambda name: name, return_type=Any)]


def without_secrets(table: Any) -> Any:
    """A `[plant]` table as written, with `Held` variables in place of the passwords in it."""
    if not isinstance(table, Mapping) or not table.keys() & SECRETS.values():
        return table
    from plant_sim._access import split_endpoint, split_security

    table = dict(table)
    for (secret, key), split in zip(SECRETS.items(), (split_endpoint, split_security), strict=True):
        if isinstance(table.get(key), str):
            table[key], found = split(table[key])
            if found is not None and not (table.get(f"{secret}_file") or table.get(f"{secret}_env")):
                held = table[f"{secret}_env"] = Held(f"NETDMPC_PLANT_{secret.upper()}")
                held.secret = found
    return table


class SignalIds(Table):
    """What the plant calls a subsystem's signals, in their order."""

    # Those that are `measured`, which may be written for this key too.
    states: list[str] = Field(validation_alias=AliasChoices("states", "measured"))
    inputs: list[str] = []
    read_back: list[str] = Field([], description="Where the inputs that are really in force are read.")
    disturbances: list[str] = Field([], description="For fmu.")


class PlantSettings(Table):
    """What the gateway measures and drives."""

    type: Literal["linear", "quadruple_tank", "ode", "python", "opcua", "modbus", "mqtt", "fmu"] = "linear"
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    process_noise: Numbers = 0
    measurement_noise: Numbers = 0
    delay: bool = False
    shadow: bool = Field(False, description="Compute and record the inputs, but write none.")
    source: str | None = optional('"file.py:name" or "package.module:name"; for fmu, its file.')
    options: dict[str, Any] = {}
    fmu_step: Seconds | None = optional("The longest communication step of an FMU.")
    endpoint: str | None = optional("opc.tcp://, modbus://, mqtt:// or mqtts://, then [user@]host:port.")
    signals: dict[Name, SignalIds] = {}
    heartbeat: str | None = optional("The id of a counter that is written at each step.")
    timeout: Seconds | None = optional("The longest wait for a step's reads, and for its writes.")
    max_age: Seconds | None = optional("An older measurement is missing.")
    max_per_request: Annotated[Whole, Field(ge=1)] | None = optional("Nodes or registers.")
    password_file: str | None = None
    password_env: Variable | None = None
    key_password_file: str | None = None
    key_password_env: Variable | None = None
    security: str = Field("", description="Policy,Mode,certificate,private key, for opcua.")
    unit: Annotated[Whole, Field(ge=0, le=255)] = 1
    word_order: Literal["big", "little"] = "big"
    ca_file: str | None = optional("The authorities that vouch for an MQTT broker.")
    certificate: str | None = None
    private_key: str | None = None
    time_field: str | None = optional("Where a JSON payload has its time.")
    quality_field: str | None = optional("Where a JSON payload has its quality.")
    trust_retained: bool = False

    @model_validator(mode="before")
    @classmethod
    def _hold_secrets(cls, table: Any) -> Any:
        return without_secrets(table)

    @property
    def simulated(self) -> bool:
        return self.type in ("linear", "quadruple_tank", "ode", "fmu")


class SiteTable(Table):
    """A group of subsystems with a gateway of their own."""

    subsystems: Names
    plant: PlantSettings | None = optional("Its own link. Default: its part of the project's plant.")
    remote_plant: bool = Field(False, description="This copy of the project leaves out its link.")

    @property
    def shares_plant(self) -> bool:
        """Whether the project's `[plant]` serves it."""
        return self.plant is None and not self.remote_plant

    def without_plant(self) -> "SiteTable":
        """As those know it who do not run its gateway."""
        return self.model_copy(update={"plant": None, "remote_plant": not self.shares_plant})
