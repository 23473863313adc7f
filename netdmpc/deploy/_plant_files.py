"""A plant's own files, under the names that they have in a bundle."""

import re
from pathlib import Path
from typing import NamedTuple

from netdmpc._errors import InputError
from netdmpc._plant_settings import PlantSettings
from netdmpc._problems import dotted
from netdmpc.deploy._bundle import SECRETS
from netdmpc.model._project import Project
from netdmpc.net._keys import slug
from netdmpc.project._plant_needs import plant_needs, with_files


class BundledPlant(NamedTuple):
    settings: PlantSettings
    files: dict[str, bytes]
    secrets: dict[str, bytes]
    variables: list[str]


def bundled_plant(project: Project, site: str | None = None) -> BundledPlant:
    """The project's plant, or that site's own."""
    plant = project.plant if site is None else project.sites[site].plant
    assert plant is not None
    at = f"{project.source}: {dotted(('plant',) if site is None else ('sites', site, 'plant'))}"
    # Several sites may share a host. No slug has an underscore, so no names collide.
    prefix = "plant" if site is None else f"plant-at-{slug(site)}_"
    needs, names = plant_needs(plant, project.folder), dict[str, str]()
    files, secrets = dict[str, bytes](), dict[str, bytes]()
    # One file may hold both a certificate and its private key.
    secret = {file.path.resolve() for file in needs.files if file.secret}
    for file in needs.files:
        try:
            data = file.path.read_bytes()
        except OSError as error:
            raise InputError(f"{at}.{file.key}: {file.path}: {error.strerror}") from None
        # The names are ours, and so are safe in scripts. The suffix may tell a file's format.
        suffix = Path(file.name).suffix
        stem = prefix if file.key == "source" else f"{prefix}-{file.key}-{len(files) + len(secrets)}"
        name = stem + suffix * bool(re.fullmatch(r"\.\w{1,8}", suffix, re.ASCII))
        if file.path.resolve() in secret:
            secrets[name], names[file.name] = data, f"{SECRETS}/{name}"
        else:
            files[name], names[file.name] = data, name
    for key, variable in needs.variables.items():
        if not re.fullmatch(r"[A-Za-z_]\w*", variable, re.ASCII):
            raise InputError(
                f"{at}.{key}: {variable!r} is not a name that a service can be given; "
                "use letters, digits and _"
            )
    return BundledPlant(with_files(plant, names), files, secrets, sorted({*needs.variables.values()}))
