"""run.json: which project a folder is a run of, and how the run stands."""

import hashlib
import json
import platform
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from netdmpc._errors import InputError
from netdmpc._plant_settings import without_secrets
from netdmpc._version import __version__
from netdmpc.model._project import Project
from netdmpc.net._codec import VERSION
from netdmpc.project._writer import plain, project_table
from netdmpc.runs import _format as names

Description = dict[str, Any]


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def description_of(project: Project) -> Description:
    table = project_table(project)
    versions = {"netdmpc": __version__, "protocol": VERSION, "python": platform.python_version()}
    return {
        "format": table["format"],
        "versions": versions
        | {package: metadata.version(package) for package in ("numpy", "numba", "pyzmq")},
        "seed": project.plant.seed,
        "started": now(),
        "project": json.loads(json.dumps(plain(table, for_json=True), default=str)),
    }


def encoded(description: Description) -> bytes:
    """The project takes one line, after what people look for."""
    head = json.dumps({key: value for key, value in description.items() if key != "project"}, indent=1)
    project = json.dumps(description["project"], ensure_ascii=False)
    return f'{head.removesuffix("}").rstrip()},\n "project": {project}\n}}\n'.encode()


def read_description(folder: Path) -> tuple[Description | None, list[str]]:
    """From the first copy that is whole. Also the copies that were not."""
    damaged, cause = list[str](), ""
    for name in names.copies(names.RUN):
        try:
            description: Description = json.loads((folder / name).read_text(encoding="utf-8-sig"))
            version, _ = description["format"], description["project"]
        except OSError as error:
            cause = cause or f"{folder}: is not a run folder: {name}: {error.strerror}"
            if isinstance(error, PermissionError):
                raise InputError(cause) from None
        except (ValueError, KeyError, TypeError, RecursionError):
            cause = cause or f"{folder / name}: is damaged, or is not from netdmpc"
        else:
            names.check_format(folder / name, version)
            if isinstance(project := description["project"], dict) and "plant" in project:
                project["plant"] = without_secrets(project["plant"])
            return description, damaged
        damaged.append(name)
    if not names.holds_run(folder):
        raise InputError(cause)
    return None, damaged


def identity(project: dict[str, Any]) -> str:
    """The same for projects that may share a run.

    It passes over `[record]`, and what release 0.1 left out: its default metric, a Qf like Q, newer keys.
    """
    solver = {k: v for k, v in project.get("solver", {}).items() if (k, v) != ("metric", "overlap")}
    parts = {
        name: {key: value for key, value in table.items() if key != "Qf" or value != table.get("Q")}
        for name, table in project.get("subsystems", {}).items()
    }
    ignored = dict.fromkeys(("format", "discretisation", "record"))
    if "sites" in project:
        project = project | {"sites": {name: _passwordless(site) for name, site in project["sites"].items()}}
    return fingerprint(_passwordless(project) | ignored | {"solver": solver, "subsystems": parts})


def _passwordless(table: dict[str, Any]) -> dict[str, Any]:
    """A run goes on when its password has moved."""
    if "plant" not in table:
        return table
    return table | {"plant": {key: value for key, value in table["plant"].items() if "password" not in key}}


def fingerprint(table: dict[str, Any]) -> str:
    # Through JSON twice, so that 1 and 1.0, and 0.0 and -0.0, are alike.
    text = json.dumps(plain(table, for_json=True), default=str)
    alike = json.loads(text, parse_int=float, parse_float=lambda number: float(number) + 0.0)
    return hashlib.sha256(json.dumps(alike, sort_keys=True).encode()).hexdigest()
