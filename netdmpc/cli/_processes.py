"""The kinds of process."""

import gc
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from netdmpc._errors import InputError
from netdmpc.cli._options import (
    DEFAULT_BROKER,
    Advertise,
    Bind,
    BrokerAt,
    File,
    Insecure,
    Keys,
    LogFormat,
    Overwrite,
    Quiet,
    Realtime,
    Shadow,
    Supervised,
)

if TYPE_CHECKING:
    from netdmpc.model._project import Project
    from netdmpc.process._lifecycle import Stop
    from netdmpc.process._participant import Placement


def _begin(file: Path) -> "Project":
    from netdmpc.process._lifecycle import follow_launcher

    follow_launcher()
    # Libraries make many objects that last. Searching them for garbage would slow the start and pause a step.
    gc.disable()
    import scipy.linalg  # noqa: F401

    from netdmpc.project._loading import load_project

    gc.freeze()
    gc.enable()
    return load_project(file)


def _placement(
    project: "Project",
    process: str,
    broker: str | None,
    bind: str | None,
    advertise: str | None,
    keys: Path | None,
    insecure: bool,
) -> "Placement":
    """Without --broker, the project's hosts say where everything is."""
    from netdmpc.net._endpoints import Endpoint
    from netdmpc.process._hosts import broker_from, stations
    from netdmpc.process._participant import Placement

    if broker is None and (places := stations(project)):
        broker = str(broker_from(places, process))
        if process in places:
            bind, advertise = bind or str(places[process].bind), advertise or places[process].advertised.host
    return Placement(
        Endpoint.parse(broker or DEFAULT_BROKER, "--broker", needs_port=True),
        Endpoint.parse(bind, "--bind") if bind else None,
        Endpoint.parse(
            f"[{advertise.strip('[]')}]" if advertise.count(":") > 1 else advertise, "--advertise"
        ).host
        if advertise
        else None,
        keys,
        insecure,
    )


def _serve(
    run: Callable[["Stop"], None], project: "Project", process: str, placement: "Placement", supervised: bool
) -> None:
    from netdmpc.process._lifecycle import stopping
    from netdmpc.process._supervision import supervise

    with stopping() as stop:
        if supervised:
            supervise(lambda: run(stop), project, process, placement, stop)
        else:
            run(stop)


def broker(
    file: File,
    out: Annotated[Path, Option(metavar="DIR", help="The run folder. An unfinished run in it is continued.")],
    bind: Bind = None,
    relay_ports: Annotated[
        tuple[int, int] | None, Option(metavar="IN OUT", help='Fixed ports for route = "broker".')
    ] = None,
    metrics: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Serve Prometheus metrics there.")
    ] = None,
    keys: Keys = None,
    insecure: Insecure = False,
    overwrite: Overwrite = False,
    log_format: LogFormat = "text",
    quiet: Quiet = False,
    supervised: Supervised = False,
) -> None:
    """Keep the roster, take commands, and record the run."""
    project = _begin(file)
    from netdmpc.broker._broker import Broker
    from netdmpc.broker._standby import stand_by
    from netdmpc.net._endpoints import Endpoint
    from netdmpc.net._messages import BROKER
    from netdmpc.process._hosts import stations
    from netdmpc.process._lifecycle import log_as, stopping
    from netdmpc.process._supervision import StopMark

    if supervised and overwrite:
        raise InputError("give --supervised or --overwrite, not both: each restart would replace the run")
    log_as(BROKER, log_format == "json", quiet)
    if bind is None and (station := stations(project).get(BROKER)):
        bind, relay_ports, metrics = (
            str(station.bind),
            relay_ports or station.relay_ports,
            metrics or station.metrics,
        )
    endpoint = Endpoint.parse(bind or DEFAULT_BROKER, "--bind")
    mark = StopMark(BROKER, out.absolute())
    with stopping() as stop:
        if supervised:
            stand_by(endpoint, out, keys, insecure, mark, stop)
            if stop:
                return
        process = Broker(
            project,
            endpoint,
            out,
            keys=keys,
            insecure=insecure,
            overwrite=overwrite,
            relay_ports=relay_ports or (0, 0),
            metrics=Endpoint.parse(metrics, "--metrics") if metrics else None,
            on_stop=mark.set if supervised else lambda: None,
        )
        print(f"listening on {process.endpoint}", flush=True)
        if process.metrics:
            print(f"metrics on {str(process.metrics).replace('tcp', 'http', 1)}/metrics", flush=True)
        process.run(stop)


def node(
    file: File,
    subsystem: Annotated[str | None, Option(metavar="NAME", help="The subsystem to control.")] = None,
    shard: Annotated[
        str | None, Option(metavar="K/N", help="Part K, from 0, of N. Default: from mpirun or srun.")
    ] = None,
    shards: Annotated[
        int | None,
        Option(min=1, metavar="N", envvar="NETDMPC_SHARDS", help="N, with K from a StatefulSet's ordinal."),
    ] = None,
    broker: BrokerAt = None,
    bind: Bind = None,
    advertise: Advertise = None,
    keys: Keys = None,
    insecure: Insecure = False,
    log_format: LogFormat = "text",
    quiet: Quiet = False,
    supervised: Supervised = False,
) -> None:
    """Control one subsystem, or one shard of many."""
    if subsystem is not None and shard is not None:
        raise InputError("give --subsystem or --shard, not both")
    project = _begin(file)
    from netdmpc.native._library import load_kernels
    from netdmpc.node._node import Node
    from netdmpc.process._hosts import claim
    from netdmpc.process._lifecycle import log_as, pulsing
    from netdmpc.project._loading import keeping

    process, own = claim(project, subsystem, shard, shards)
    log_as(process, log_format == "json", quiet)
    project = keeping(project, set(own))
    placement = _placement(project, process, broker, bind, advertise, keys, insecure)

    def run(stop: "Stop") -> None:
        project.require_models(own)
        # The first start compiles, for longer than a watchdog may wait.
        with pulsing():
            load_kernels()
        Node(project, process, own, placement, stop).run()

    _serve(run, project, process, placement, supervised)


def plant(
    file: File,
    broker: BrokerAt = None,
    steps: Annotated[
        int | None, Option(min=1, metavar="K", help="End the run after this many. Default: never.")
    ] = None,
    site: Annotated[
        str | None, Option(metavar="NAME", help="The site to serve, if the project has any.")
    ] = None,
    simulator: Annotated[
        str | None, Option(metavar="ENDPOINT", help="Where the sites' simulated plant listens.")
    ] = None,
    realtime: Realtime = False,
    shadow: Shadow = False,
    bind: Bind = None,
    advertise: Advertise = None,
    keys: Keys = None,
    insecure: Insecure = False,
    log_format: LogFormat = "text",
    quiet: Quiet = False,
    supervised: Supervised = False,
) -> None:
    """Be the gateway: measure the plant and apply the inputs."""
    project = _begin(file)
    from netdmpc.gateway._gateway import Gateway
    from netdmpc.net._endpoints import Endpoint
    from netdmpc.net._messages import SIMULATOR, gateway_name
    from netdmpc.process._hosts import stations
    from netdmpc.process._lifecycle import log_as
    from netdmpc.project._loading import at_site

    project = project.with_settings("plant", shadow=True) if shadow else project
    if site is not None:
        project = at_site(project, site)
    elif project.sites:
        raise InputError(f"{file}: sites: each has its own gateway; give --site {' or '.join(project.sites)}")
    if simulator is not None and (site is None or not project.plant.simulated):
        raise InputError("--simulator: is for a site whose plant is the project's simulated one")
    log_as(process := gateway_name(site), log_format == "json", quiet)
    placement = _placement(project, process, broker, bind, advertise, keys, insecure)
    if simulator is not None:
        placement = replace(placement, simulator=Endpoint.parse(simulator, "--simulator", needs_port=True))
    elif station := (places := stations(project)).get(SIMULATOR):
        scope = places.get(process, station).advertised.scope
        placement = replace(placement, simulator=station.advertised.through(scope))

    def run(stop: "Stop") -> None:
        Gateway(project, placement, stop, realtime, site).run(steps)

    _serve(run, project, process, placement, supervised)


def simulator(
    file: File,
    bind: Bind = None,
    keys: Keys = None,
    insecure: Insecure = False,
    log_format: LogFormat = "text",
    quiet: Quiet = False,
) -> None:
    """Simulate the plant for the gateways of all sites."""
    project = _begin(file)
    from netdmpc.net._endpoints import Endpoint
    from netdmpc.net._messages import SIMULATOR
    from netdmpc.process._hosts import stations
    from netdmpc.process._lifecycle import log_as, stopping
    from netdmpc.simulator._simulator import Simulator

    log_as(SIMULATOR, log_format == "json", quiet)
    station = stations(project).get(SIMULATOR)
    endpoint = station.bind if station and not bind else Endpoint.parse(bind or "tcp://127.0.0.1:*", "--bind")
    with stopping() as stop:
        process = Simulator(project, endpoint, keys, insecure)
        print(f"listening on {process.endpoint}", flush=True)
        process.run(stop)
