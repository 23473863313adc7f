"""What a `[plant]` table needs from outside the project: files, and variables of the environment."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from netdmpc._plant_settings import SECRETS, Held, PlantSettings
from netdmpc._problems import Invalid, Key, dotted
from netdmpc.model._project import Project
from netdmpc.project._text import read_text

# The keys that are just the name of a file, and whether that file is secret.
FILE_KEYS = {"ca_file": False, "certificate": False, "private_key": True}
FILE_KEYS |= {f"{secret}_file": True for secret in SECRETS}


class PlantFile(NamedTuple):
    key: str
    # As the table has it.
    name: str
    path: Path
    secret: bool


class Needs(NamedTuple):
    # Some are binary.
    files: list[PlantFile]
    # Each holds a secret. By key.
    variables: dict[str, str]


def plant_tables(project: Project) -> dict[Key, PlantSettings]:
    """Each site's own, then the project's, by their keys in the file."""
    tables: dict[Key, PlantSettings] = {
        ("sites", name, "plant"): site.plant for name, site in project.sites.items() if site.plant
    }
    return tables | {("plant",): project.plant}


def plant_key(project: Project) -> Key:
    """Where the file has `project.plant`, which for a site's gateway may be the site's table."""
    tables = plant_tables(project).items()
    own = project.plant.model_dump(exclude={"shadow"})
    return next((key for key, table in tables if table.model_dump(exclude={"shadow"}) == own), ("plant",))


def plant_needs(plant: PlantSettings, folder: Path | None) -> Needs:
    """`folder` is the project's. The files need not exist."""
    named = [(key, getattr(plant, key), secret) for key, secret in FILE_KEYS.items()]
    code = (plant.source or "").rpartition(":")[0]
    named.append(("source", plant.source if plant.type == "fmu" else code * code.endswith(".py"), False))
    named += [("security", name, k == 1) for k, name in enumerate(plant.security.split(",")[2:5])]
    files = []
    for key, name, secret in named:
        if name:
            path = (folder or Path()) / name
            # Projects of release 0.1 name these from the working directory.
            if key == "security" and not os.path.exists(path) and os.path.exists(name):
                path = Path(name).absolute()
            files.append(PlantFile(key, name, path, secret))
    variables = {f"{secret}_env": getattr(plant, f"{secret}_env") for secret in SECRETS}
    return Needs(files, {key: str(name) for key, name in variables.items() if name})


def with_files(plant: PlantSettings, names: Mapping[str, str]) -> PlantSettings:
    """With other names for its files, given by `PlantFile.name`."""
    changes = {key: names[name] for key in FILE_KEYS if (name := getattr(plant, key)) in names}
    code, _, attribute = (plant.source or "").rpartition(":")
    if plant.source and plant.source in names:
        changes["source"] = names[plant.source]
    elif code in names:
        changes["source"] = f"{names[code]}:{attribute}"
    parts = plant.security.split(",")
    changes["security"] = ",".join(parts[:2] + [names.get(name, name) for name in parts[2:]])
    return plant.model_copy(update=changes)


def read_secret(plant: PlantSettings, secret: str, folder: Path | None) -> str | None:
    """`secret` is one of `SECRETS`."""
    file, variable = getattr(plant, f"{secret}_file"), getattr(plant, f"{secret}_env")
    if isinstance(variable, Held):
        return variable.secret
    if variable and variable not in os.environ:
        raise Invalid(f"the environment variable {variable} is not set")
    if variable:
        return os.environ[variable]
    return read_text((folder or Path()) / file).rstrip("\n") if file else None


def secret_warnings(project: Project) -> list[str]:
    """What to do about each secret that stands in the project, and so in no copy of it."""
    return [
        f"{dotted((*at, key))}: its password is left out of all that netdmpc writes, and a saved or deployed "
        f"project reads it from the environment variable {variable}; set that, or move the password to "
        f"{secret}_file or {secret}_env"
        for at, plant in plant_tables(project).items()
        for secret, key in SECRETS.items()
        if isinstance(variable := getattr(plant, f"{secret}_env"), Held)
    ]
