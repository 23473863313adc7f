"""The closed loop in one process."""

import logging
import os
import tempfile
import time
from collections.abc import Callable
from contextlib import closing, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from netdmpc._errors import InputError, RunError
from netdmpc._problems import dotted
from netdmpc.gateway._clock import clock_for
from netdmpc.gateway._plant_side import PlantSide
from netdmpc.model._project import Project
from netdmpc.mpc._controller import HERE, configured
from netdmpc.mpc._island import Island, Report
from netdmpc.mpc._wiring import Wiring
from netdmpc.node._agent import Agent
from netdmpc.process._lifecycle import Stop
from netdmpc.project._network import Network
from netdmpc.report._run import Run, load_run
from netdmpc.runs._recorder import Recorder
from netdmpc.solver._communicator import run_alone

if TYPE_CHECKING:
    from plant_sim import Plant


def simulate(
    network: Network,
    steps: int,
    *,
    plant: "Plant | None" = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **settings: Any,
) -> Run:
    """Run the closed loop in this process, against the project's plant or the one given.

    Further keyword arguments are those of `Controller`. With `out`, the run folder is kept there.
    """
    project = configured(network, settings)
    if steps < 1:
        raise InputError(f"steps must be at least 1, not {steps}")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch if out is None else out)
        run_in_process(project, steps, folder, overwrite, Stop(), plant=plant)
        return load_run(folder)


def _solve(island: Island, deadline: float, stop: Stop) -> Report:
    work = island.step({})
    try:
        next(work)
        while time.monotonic() < deadline and not stop:
            work.send({})
    except StopIteration as done:
        report: Report = done.value
        return report
    work.close()
    return island.abandon()


def _wire(agent: Agent, side: PlantSide) -> Wiring:
    scenario = side.scenario
    wiring = Wiring(scenario.project, scenario.absent, dict.fromkeys(scenario.present, HERE))
    agent.retune(side.tunings(scenario.present, wiring))
    for work in agent.rewire(wiring):
        run_alone(work)
    return wiring


def run_in_process(
    project: Project,
    steps: int,
    folder: Path,
    overwrite: bool,
    stop: Stop,
    *,
    realtime: bool = False,
    plant: "Plant | None" = None,
    progress: Callable[[int], None] = lambda done: None,
) -> None:
    project.require_models(project.subsystems)
    linked = [site for site, table in project.sites.items() if not table.shares_plant]
    if plant is None and linked:
        key = dotted(("sites", linked[0], "plant"))
        raise InputError(
            f"{project.source}: {key}: needs the site's own gateway, so not one process".removeprefix(": ")
        )
    side, agent = PlantSide(project, plant), Agent(project, HERE)
    clock = clock_for(project, realtime, side.io.simulated)
    if project.instability:
        logging.getLogger("netdmpc").warning("%s", project.instability)

    # A plant that the caller gave is the caller's to close.
    with closing(side) if plant is None else nullcontext():
        recorder, state = Recorder(folder, project, overwrite), "interrupted"
        try:
            scenario = side.scenario
            wiring, absent, tunings = _wire(agent, side), scenario.absent, scenario.tunings
            while side.step < steps and not stop:
                if rest := side.keep_time(clock):
                    time.sleep(min(rest, 0.1))
                    continue
                clock.begin()
                side.begin()
                began = time.monotonic()
                if absent != scenario.absent or tunings is not scenario.tunings:
                    wiring, absent, tunings = _wire(agent, side), scenario.absent, scenario.tunings
                agent.begin(side.measurement(0, 0, scenario.present, wiring))
                deadline = time.monotonic() + clock.budget()
                reply = agent.reply(0, [_solve(island, deadline, stop) for island in agent.planner.islands])
                if stop:
                    break
                recorder.add(side.finish([(reply, 1000 * (time.monotonic() - began))], clock.deadline_ms))
                recorder.flush_if_due(time.monotonic())
                progress(side.step)
            state = "interrupted" if side.step < steps else "finished"
        finally:
            recorder.close(state)
    if recorder.error:
        raise RunError(f"{folder}: the run folder is incomplete: {recorder.error}")
