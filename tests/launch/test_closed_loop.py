"""The whole loop on real processes."""

import csv
import json
import signal

import numpy as np
import psutil
import pytest
import zmq

import netdmpc
from netdmpc import examples
from netdmpc.net._codec import decode
from tests.networks import case, featured_project, random_project
from tests.processes import assert_same_trajectory, cli, example, until, write

AREAS = ["area1", "area2", "area3", "area4"]
POWER = examples.path("power")


def test_the_demo_reaches_the_central_cost_on_six_processes(tmp_path):
    done = cli("demo", cwd=tmp_path)
    folder = tmp_path / "runs" / "demo-1"
    assert "6 processes" in done.stderr and "100 of 100 steps solved" in done.stdout
    description = json.loads((folder / "run.json").read_text())
    assert description["summary"]["mean_cost"] == pytest.approx(0.024901, abs=1e-6)
    assert (description["format"], description["state"], description["seed"]) == (1, "finished", 0)
    trajectory, steps = (
        list(csv.reader((folder / name).read_text().splitlines())) for name in ("trajectory.csv", "steps.csv")
    )
    assert (
        trajectory[0] == ["step", "time", "subsystem", "signal", "value"]
        and len(trajectory) == 1 + 100 * 4 * 5
    )
    assert steps[0][:7] == [
        "step",
        "subsystem",
        "status",
        "iterations",
        "exchanges",
        "residual",
        "latency_ms",
    ]
    assert len(steps) == 401 and (folder / "report.html").exists()


def mixed():
    """Odd names, two islands, noise, every kind of event, and a time series."""
    project = random_project(11, "islands", count=5) | {
        "plant": {"seed": 4, "process_noise": 0.01, "measurement_noise": 0.01}
    }
    project["events"] = [
        {
            "step": 2,
            "subsystem": "n1",
            "set": {"u_max": 0.05, "u_ref": np.outer([0.1, -0.1, 0.2], project["subsystems"]["n1"]["R"] > 0)},
        },
        {"step": 4, "subsystem": "gateway", "action": "unplug"},
        {"step": 7, "subsystem": "gateway", "action": "plug"},
    ]
    return project


LOOPS = {
    "direct": (mixed(), []),
    "broker route": (mixed() | {"network": {"route": "broker"}}, []),
    "overlap": (mixed() | {"solver": {"metric": "overlap"}}, []),
    "active bounds and shortcuts": (case("platoon12") | {"network": {"shortcuts": True}}, []),
    "two shards": (mixed() | {"solver": {"metric": "block"}}, ["--processes", 2]),
    "algorithm 4": (example("masses", solver={"algorithm": "parallel"}), ["--processes", 4]),
    "trace": (random_project(1, "chain", count=3) | {"solver": {"metric": "trace"}}, []),
    "condition": (
        random_project(1, "chain", count=2) | {"horizon": 3, "solver": {"metric": "condition"}},
        [],
    ),
    "all features": (featured_project(1016) | {"solver": {"max_iterations": 400}}, ["--processes", 3]),
    "coupled rows and previews": (example("building"), []),
    "estimation and delay": (
        example(
            "tanks",
            control={"offset_free": True, "delay_compensation": True},
            plant={"type": "quadruple_tank", "delay": True},
        ),
        [],
    ),
    "an infeasible step": (
        example(
            "power",
            events=[
                {"step": k, "subsystem": "area2", "set": {"x_min": [low, None, None, None]}}
                for k, low in ((2, 0.09), (4, -0.1))
            ],
        ),
        [],
    ),
}


@pytest.mark.parametrize("name", LOOPS)
def test_processes_give_the_trajectory_of_one_process(name, tmp_path):
    project, arguments = LOOPS[name]
    file = write(tmp_path / "project.toml", project)
    steps = 4 if name in ("trace", "all features") else 12  # These take thousands of exchanges a step.
    cli("run", file, "--steps", steps, "--out", tmp_path / "run", *arguments)
    run, alone = netdmpc.load_run(tmp_path / "run"), netdmpc.simulate(netdmpc.load(file), steps)
    assert_same_trajectory(run, alone)
    for subsystem in run.x:
        # With the exact metric layouts agree to rounding, which now and then decides on one more sweep.
        exact = not project.get("solver", {}).keys() & {"metric", "algorithm"}
        assert np.nansum(run.exchanges[subsystem]) == pytest.approx(
            np.nansum(alone.exchanges[subsystem]), rel=0.2 * exact
        )
    if name == "an infeasible step":
        assert list(run.status["area4"][1:5]) == ["solved", "infeasible", "infeasible", "solved"]
        assert any("area2: the state 'theta'" in event.get("detail", "") for event in run.events)


def test_a_controller_stepped_by_hand_follows_the_events_and_is_quicker_warm():
    network = netdmpc.load(POWER)
    run, warm, cold, iterations = (
        netdmpc.simulate(network, 45),
        netdmpc.Controller(network),
        netdmpc.Controller(network),
        [],
    )
    for step in range(45):
        cold.reset()
        results = [
            controller.step({name: run.x[name][step] for name in AREAS}) for controller in (warm, cold)
        ]
        iterations.append([result.iterations for result in results])
        assert results[0].u["area1"] == run.u["area1"][step]
    assert np.less(*np.sum(iterations, axis=0))


def test_iterates_reach_neighbours_only(system):
    file = write(system.folder / "project.toml", example("power", network={"route": "broker"}))
    broker = system.broker(file)
    context = system.enter_context(zmq.Context())
    tap = system.enter_context(context.socket(zmq.SUB))
    tap.rcvhwm, tap.linger = 0, 0
    tap.subscribe(b"")
    tap.connect(f"tcp://127.0.0.1:{system.operator.status()['relay'][1]}")
    nodes = [system.node(file, name) for name in AREAS]
    system.finishes(system.plant(file, "--steps", 8), broker, *nodes)
    messages = []
    while tap.poll(0):
        messages.append(decode(tap.recv()))
    pairs = {(message.sender, message.receiver) for message in messages if message.kind == "round"}
    assert pairs == {
        (f"node:area{a}", f"node:area{b}") for a in range(1, 5) for b in range(1, 5) if abs(a - b) == 1
    }
    assert all(
        list(m.body["subsystems"]) in ([], [m.receiver[5:]]) for m in messages if m.kind == "measurement"
    )


def test_processes_start_in_any_order_and_listen_on_loopback(system):
    # The system picks a port for a first broker, which leaves again before the others start.
    first = system.broker(POWER)
    first.terminate()
    system.finishes(first)
    others = [system.plant(POWER, "--steps", 7), *(system.node(POWER, name) for name in AREAS)]
    until(lambda: all("cannot be reached" in system.log(process) for process in others))
    listening = [
        c for process in others for c in psutil.Process(process.pid).net_connections() if c.status == "LISTEN"
    ]
    assert [connection.laddr.ip for connection in listening] == ["127.0.0.1"] * 5
    system.finishes(system.broker(POWER, bind=system.endpoint), *others)
    assert_same_trajectory(netdmpc.load_run(system.out), netdmpc.simulate(netdmpc.load(POWER), 7))


@pytest.mark.parametrize(
    "how",
    [["run", "--steps", 3], ["run", "--steps", 3, "--in-process"], ["broker", "--bind", "tcp://127.0.0.1:*"]],
)
def test_a_finished_run_is_never_overwritten_unasked(how, tmp_path):
    netdmpc.simulate(netdmpc.load(POWER), 2, out=tmp_path)
    before = {file: file.read_bytes() for file in tmp_path.rglob("*.*")}
    assert "--overwrite" in cli(how[0], POWER, "--out", tmp_path, *how[1:], expect=2).stderr
    assert before == {file: file.read_bytes() for file in tmp_path.rglob("*.*")}


def test_overwrite_replaces_only_the_run(tmp_path):
    netdmpc.simulate(netdmpc.load(POWER), 5, out=tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    cli("run", POWER, "--steps", 3, "--out", tmp_path, "--in-process", "--overwrite")
    assert len(netdmpc.load_run(tmp_path).time) == 3 and (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_to_the_launcher_leaves_no_process_and_a_readable_run(number, system):
    launcher = system.start("run", POWER, "--steps", 10**6, "--out", system.out)
    until(lambda: system.recorded_steps() > 5)
    children = psutil.Process(launcher.pid).children()
    assert len(children) == 6
    launcher.send_signal(number)
    system.finishes(launcher, status=-number if number == signal.SIGKILL else 128 + number)

    def gone(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    until(lambda: all(map(gone, children)))
    run = netdmpc.load_run(system.out)
    assert run.state == "interrupted" and len(run.time) > 5 and np.isfinite(run.u["area4"]).all()


def test_a_dead_node_does_not_hang_a_run_that_waits(system):
    file = write(system.folder / "project.toml", example("power"))
    launcher = system.start("run", file, "--steps", 400, "--out", system.out)
    until(lambda: system.recorded_steps() > 5)
    next(
        child for child in psutil.Process(launcher.pid).children() if "--subsystem=area2" in child.cmdline()
    ).kill()
    system.finishes(launcher)
    run = netdmpc.load_run(system.out)
    assert len(run.time) == 400 and (run.status["area1"] == "solved").all()
    assert list(dict.fromkeys(run.status["area2"])) == ["solved", "last_plan", "safe_input"]
