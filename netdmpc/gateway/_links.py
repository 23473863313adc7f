"""The link to a real plant that a `[plant]` table asks for."""

import logging

from netdmpc._errors import InputError
from netdmpc._plant_settings import SECRETS, PlantSettings
from netdmpc._problems import Invalid, Problems
from netdmpc.model._project import Project
from netdmpc.project._plant_needs import plant_key, plant_needs, read_secret, with_files
from netdmpc.project._text import check_file
from plant_sim._driver import Driver
from plant_sim._link import Link
from plant_sim._modbus import Modbus
from plant_sim._mqtt import Mqtt, tls_context
from plant_sim._opcua import OpcUa


def own_ids(project: Project, key: str) -> dict[str, list[str]]:
    """One key of `signals`, for the subsystems that this gateway serves."""
    signals = project.plant.signals
    return {name: getattr(ids, key) for name, ids in signals.items() if not project.subsystems[name].remote}


def located(project: Project) -> PlantSettings:
    """The table with the whole paths of its files, which all exist."""
    problems, files = Problems(project.source), plant_needs(project.plant, project.folder).files
    for file in files:
        try:
            check_file(file.path)
        except Invalid as error:
            problems.add((*plant_key(project), file.key), f"{file.path}: {error}")
    problems.check()
    return with_files(project.plant, {file.name: str(file.path) for file in files})


def build_link(project: Project) -> Link:
    settings, problems = located(project), Problems(project.source)
    secrets, at = {}, plant_key(project)
    for secret in SECRETS:
        with problems.at(*at, f"{secret}_{'env' if getattr(settings, f'{secret}_env') else 'file'}"):
            secrets[secret] = read_secret(project.plant, secret, project.folder)
    problems.check()
    network, key = project.network, "security" if settings.type == "opcua" else "certificate"
    usual = min(max(project.sample_time / network.speed / 4, 0.1), network.timeout / 2)
    try:
        driver = _driver(settings, **secrets)
        key = "signals"
        return Link(
            driver,
            own_ids(project, "states"),
            own_ids(project, "inputs"),
            read_back={name: ids for name, ids in own_ids(project, "read_back").items() if ids},
            timeout=settings.timeout or usual,
            max_age=settings.max_age,
            heartbeat=settings.heartbeat,
            warn=lambda message: logging.getLogger("netdmpc").warning("%s", message),
        )
    except ImportError as error:
        problems.add((*at, "type"), str(error))
    except OSError as error:
        problems.add(at, f"ca_file, certificate, private_key or its password is wrong: {error}")
    except ValueError as error:
        problems.add((*at, key), str(error))
    raise InputError(problems.lines[0])


def _driver(settings: PlantSettings, password: str | None, key_password: str | None) -> Driver:
    endpoint = settings.endpoint or ""
    if settings.type == "opcua":
        return OpcUa(endpoint, password, settings.security, key_password, settings.max_per_request)
    if settings.type == "modbus":
        return Modbus(endpoint, settings.unit, settings.word_order, settings.max_per_request)
    tls = tls_context(settings.ca_file, settings.certificate, settings.private_key, key_password)
    fields = settings.time_field, settings.quality_field
    return Mqtt(endpoint, password, tls, *fields, settings.trust_retained, settings.max_age)
