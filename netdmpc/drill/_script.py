"""The drill file."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from netdmpc import examples
from netdmpc._errors import InputError, no_such, suggestion
from netdmpc._plant_settings import LINKS
from netdmpc._problems import Problems
from netdmpc._tables import Name, Seconds, Table, Whole
from netdmpc.model._project import Project
from netdmpc.net._messages import gateway_name, node_name
from netdmpc.project._loading import load_project, read_file, read_project
from netdmpc.project._schema import FORMAT, validate
from netdmpc.project._writer import project_table

SHIPPED = Path(examples.__file__).parent / "drills"
Step = Annotated[Whole, Field(ge=0, le=10**9)]

# The keys that each kind needs, and those that it may have. "target" is subsystem, process or site.
MESSAGES = ({"rate"}, {"subsystem", "until"})
KEYS = {
    "kill": ({"target"}, {"until"}),
    "freeze": ({"target"}, {"until"}),
    "duplicate": ({"subsystem"}, set()),
    "lose": MESSAGES,
    "repeat": MESSAGES,
    "stale": MESSAGES,
    "delay": ({"rate", "seconds"}, MESSAGES[1]),
    "cut": ({"subsystems"}, {"until", "one_way"}),
    "partition": ({"subsystems"}, {"until"}),
    "isolate": ({"subsystems"}, {"until"}),
    "nan_measurement": ({"subsystem"}, {"until"}),
    "missing_measurement": ({"subsystem"}, {"until"}),
    "wrong_measurement": ({"subsystem", "value"}, {"until"}),
    "stuck_measurement": ({"subsystem"}, {"until"}),
    "refused_write": ({"subsystem"}, {"until"}),
    "disk_full": (set(), {"until"}),
    "cut_off": ({"site"}, {"until"}),
    "skew": ({"site", "share"}, set()),
}


class Fault(Table):
    """Begins before `step`, and is repaired before `until`."""

    kind: str
    step: Step
    until: Step | None = None
    subsystem: Name | None = None
    process: Literal["broker", "gateway"] | None = None
    site: Name | None = None
    subsystems: list[Name] = []
    one_way: bool = False
    share: float = Field(0.0, ge=-1, le=1)
    rate: float = Field(1.0, ge=0, le=1)
    seconds: float = Field(0.0, ge=0, le=60)
    value: float = 0.0

    @property
    def target(self) -> str:
        return gateway_name(self.site) if self.site else self.process or node_name(self.subsystem or "")

    def holds_at(self, step: int) -> bool:
        return self.step <= step and (self.until is None or step < self.until)


class Expectations(Table):
    """Every step must also have a finite input within its bounds; that cannot be waived."""

    states_within_bounds: bool = False
    solving_within: Step | None = None
    optimal_within: Step | None = None
    cost_within: float | None = Field(None, ge=0)
    trajectory_within: float | None = Field(None, ge=0)
    unsolved_steps: Step | None = None
    unsolved_steps_of: dict[Name, Step] = {}


class DrillTable(Table):
    format: Annotated[Whole, Field(ge=1, le=2)] = 1
    description: str = ""
    project: str
    steps: Annotated[Whole, Field(ge=1, le=10**9)]
    seed: Step = 0
    period: Seconds | None = None
    timeout: Seconds | None = Field(None, ge=0.05)
    route: Literal["direct", "broker"] | None = None
    realtime: bool = True
    sites: dict[Name, list[Name]] = {}
    faults: list[Fault] = []
    expect: Expectations = Expectations.model_validate({})


@dataclass(frozen=True)
class Script:
    table: DrillTable
    # With the drill's own route and timing.
    project: Project


def shipped() -> list[str]:
    return sorted(file.stem for file in SHIPPED.glob("*.toml"))


def load_drill(name: str, slower: int = 1) -> Script:
    path = SHIPPED / f"{name}.toml" if name in shipped() and not Path(name).is_file() else Path(name)
    if not path.exists():
        raise InputError(f"{name}: is neither a file nor a shipped drill{suggestion(name, shipped())}")
    problems = Problems(str(path))
    table = validate(DrillTable, read_file(path), problems)
    problems.check()
    assert table is not None
    project = load_project(
        examples.path(table.project) if table.project in examples.NAMES else path.parent / table.project
    )
    project.require_models(project.subsystems)
    if table.sites:
        sites = {site: {"subsystems": names} for site, names in table.sites.items()}
        found = read_project(
            project_table(project) | {"format": FORMAT, "sites": sites}, str(path), project.folder
        )
        project = replace(project, sites=found.sites)
    if project.sites and table.route == "broker":
        problems.add(("route",), 'must be "direct" with sites')
    for name in table.expect.unsolved_steps_of.keys() - project.subsystems.keys():
        problems.add(("expect", "unsolved_steps_of"), no_such("subsystem", name, project.subsystems))
    if any(
        plant and plant.type in LINKS for plant in (project.plant, *(s.plant for s in project.sites.values()))
    ):
        problems.add(("project",), "drives a real plant; a drill needs a simulated one")
    for index, fault in enumerate(table.faults):
        for key, cause in _flaws(fault, table, project):
            problems.add(("faults", index, *key), cause)
    problems.check()
    usual = project.network
    speed = project.sample_time / table.period if table.period else usual.speed
    timeout, route = table.timeout or usual.timeout, table.route or usual.route
    return Script(
        table, project.with_settings("network", route=route, timeout=timeout * slower, speed=speed / slower)
    )


def _flaws(fault: Fault, table: DrillTable, project: Project) -> list[tuple[tuple[str, ...], str]]:
    if fault.kind not in KEYS:
        return [(("kind",), f"must be one of {', '.join(KEYS)}{suggestion(fault.kind, KEYS)}")]
    needed, allowed = KEYS[fault.kind]
    given = fault.model_fields_set - {"kind", "step"}
    flaws: list[tuple[tuple[str, ...], str]] = []
    if "target" in needed:
        needed = given & {"subsystem", "process", "site"}
        if len(needed) != 1:
            flaws.append(((), "needs either subsystem or process, or a site"))
        others = (other for other in table.faults if other is not fault and other.kind in ("kill", "freeze"))
        if any(other.target == fault.target and other.holds_at(fault.step) for other in others):
            flaws.append((("step",), "its process is already killed or frozen then"))
    flaws += [((key,), f"is required for {fault.kind}") for key in sorted(needed - given)]
    flaws += [((key,), f"does not apply to {fault.kind}") for key in sorted(given - needed - allowed)]
    for name in filter(None, [fault.subsystem, *fault.subsystems]):
        if name not in project.subsystems:
            flaws.append(((), f"the project has no subsystem {name!r}{suggestion(name, project.subsystems)}"))
    if fault.site is not None and fault.site not in project.sites:
        flaws.append((("site",), no_such("site", fault.site, project.sites)))
    if fault.process == "gateway" and project.sites:
        flaws.append((("process",), "each site has its own gateway; give site instead"))
    if fault.kind == "skew" and fault.step:
        flaws.append((("step",), "must be 0: a site whose clock is set later keeps its instants"))
    if fault.kind == "cut" and len(set(fault.subsystems)) != 2:
        flaws.append((("subsystems",), "must name the link's two ends"))
    if fault.step >= table.steps:
        flaws.append((("step",), f"must come before the drill's end at {table.steps}"))
    if fault.until is not None and not fault.step < fault.until < table.steps:
        flaws.append((("until",), f"must come after step and before the drill's end at {table.steps}"))
    if fault.until is None and (
        fault.process or fault.kind == "disk_full" or (fault.site and fault.kind != "skew")
    ):
        flaws.append((("until",), "is required here, or the run could not be recorded to its end"))
    return flaws
