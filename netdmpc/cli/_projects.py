"""Commands that make, check and solve a project."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from netdmpc._errors import printable
from netdmpc.cli._options import AsJson, File, Overwrite, refuse_to_replace
from netdmpc.cli._printing import table

if TYPE_CHECKING:
    from netdmpc.model._project import Project

MOST_ISLANDS = 5
# pydantic leaves its own names on the limits of a number that is converted first, and editors ignore those.
LIMITS = {"ge": "minimum", "le": "maximum", "gt": "exclusiveMinimum", "lt": "exclusiveMaximum"}


def _schema_text() -> str:
    from netdmpc.project._schema import ProjectTable

    def standard(table: dict[str, Any]) -> dict[str, Any]:
        return {LIMITS.get(key, key): value for key, value in table.items()}

    tables = json.loads(json.dumps(ProjectTable.model_json_schema()), object_hook=standard)
    return json.dumps(tables, indent=1, ensure_ascii=False)


def init(
    example: Annotated[
        str, Argument(help="power, power5, tanks, masses, platoon, building, column, office or water.")
    ],
    folder: Annotated[Path, Argument(metavar="[DIR]")] = Path(),
    overwrite: Overwrite = False,
) -> None:
    """Write a commented project to start from."""
    from netdmpc import examples

    source = examples.path(example)
    files = {
        folder / file.name: file.read_text(encoding="utf-8") for file in source.parent.glob(f"{example}[.-]*")
    }
    for path in files:
        refuse_to_replace(path, overwrite)
    project = folder / source.name
    files[project] = "#:schema netdmpc.schema.json\n" + files[project]
    files[folder / "netdmpc.schema.json"] = _schema_text() + "\n"
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in files.items():
        path.write_text(text, encoding="utf-8")
    print(f"Wrote {project}. Next: netdmpc check {project}")


def _metrics(project: "Project") -> list[str]:
    from netdmpc.mpc._controller import metric_choices

    if any(part.remote for part in project.subsystems.values()):
        return [f"metric: {project.solver.metric}, as set; the nodes settle it, since some models are remote"]
    islands = sorted(metric_choices(project), key=lambda island: -len(island[0]))
    lines = [
        f"metric{f' of the island of {names[0]}' * (len(islands) > 1)}: {choice.metric}; {choice.reason}"
        for names, choice in islands[:MOST_ISLANDS]
    ]
    return lines + [f"and {len(islands) - MOST_ISLANDS} smaller islands"] * (len(islands) > MOST_ISLANDS)


def _sites(project: "Project") -> str:
    rows = [
        (
            name,
            ", ".join(site.subsystems)[:60],
            "shared" if site.shares_plant else site.plant.type if site.plant else "remote",
        )
        for name, site in project.sites.items()
    ]
    return table(("site", "subsystems", "plant"), rows)


def _connect(project: "Project") -> None:
    from netdmpc.gateway._survey import survey

    found = survey(project)
    rows = [(*row[:3], None if row[3] is None else f"{row[3]:.6g}") for row in found.rows]
    print(f"\n{table(('subsystem', 'signal', 'id', 'value'), rows)}\n")
    lines = [f"error: {printable(problem)}" for problem in found.problems]
    for site in found.skipped:
        print(f"Not read: the site {printable(repr(site))}, whose plant or models are on another host.")
    print("\n".join(lines) or "The plant answers. Nothing was written.")
    if lines:
        raise Exit(1)


def check(
    file: File,
    connect: Annotated[
        bool, Option("--connect", help="Read each of the plant's signals once, and write nothing.")
    ] = False,
) -> None:
    """Validate a project, describe it, and warn of what will hurt."""
    from netdmpc.estimation._detectability import undetectable_states
    from netdmpc.model._review import overview, warnings
    from netdmpc.project._loading import load_project
    from netdmpc.project._plant_needs import secret_warnings

    project = load_project(file)
    rows = [
        (
            name,
            len(part.states),
            len(part.inputs),
            ", ".join(part.links)[:60] or None,
            "" if part.connected else "absent",
        )
        for name, part in project.subsystems.items()
    ]
    print(
        f"{file}: "
        f"{overview(project)}\n\n{table(('subsystem', 'states', 'inputs', 'acted on by', ''), rows)}\n"
    )
    if project.sites:
        print(f"{_sites(project)}\n")
    print("\n".join(map(printable, _metrics(project))), end="\n\n")
    found = [*warnings(project), *undetectable_states(project), *secret_warnings(project)]
    print("\n".join(f"warning: {printable(warning)}" for warning in found) or "No problems found.")
    if connect:
        _connect(project)


def schema() -> None:
    """Print the JSON Schema of a project file, for editors."""
    print(_schema_text())


def solve(file: File, as_json: AsJson = False) -> None:
    """Find one optimal plan from x0, in this process."""
    import netdmpc
    from netdmpc.project._writer import plain

    network = netdmpc.load(file)
    result = netdmpc.Controller(network).step(network.measure())
    if as_json:
        keys = (
            "status",
            "iterations",
            "exchanges",
            "cost",
            "inputs",
            "states",
            *["message"] * bool(result.message),
        )
        answer: dict[str, Any] = {key: getattr(result, key) for key in keys}
        print(json.dumps(plain(answer, for_json=True)))
    else:
        print(
            f"{result.status} in {result.iterations} iterations and "
            f"{result.exchanges} exchanges, cost {result.cost:.6g}\n"
        )
        rows = [(name, " ".join(f"{value:.6g}" for value in u) or None) for name, u in result.u.items()]
        print(table(("subsystem", "input to apply now"), rows))
        if result.message:
            print(printable(result.message), file=sys.stderr)
    if result.status != "solved":
        raise Exit(1)
