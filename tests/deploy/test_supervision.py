"""What a supervisor relies on: a stop that lasts, and exit statuses that say whether to try again."""

import os
import socket
from contextlib import suppress

import pytest

import netdmpc
from tests.processes import cli, until, write

PROJECT = {
    "sample_time": 0.05,
    "horizon": 2,
    "time": "discrete",
    "subsystems": {"tank": {"A": 0.5, "B": 1, "Q": 1, "R": 1, "x_ref": 1}},
}


@pytest.fixture
def file(tmp_path):
    return write(tmp_path / "project.json", PROJECT)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache" / "kernels").symlink_to(f"{os.environ['NETDMPC_CACHE']}/kernels")
    monkeypatch.setenv("NETDMPC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def standing_by(system, *processes):
    for process in processes:
        until(lambda process=process: "standing by" in system.log(process) or process.poll() is not None)
        assert process.poll() is None, system.log(process)
    return processes


def test_a_stop_outlasts_restarts_until_start(system, file, cache):
    system.secure(file)
    system.common.append("--supervised")
    first = system.broker(file), system.node(file, "tank"), system.plant(file, "--realtime")
    running = system.status_when(lambda status: status["step"] > 1)
    assert system.operator.start() > 1
    system.operator.stop()
    system.finishes(*first)
    stopped = (system.out / "run.json").read_text()

    # The gateway remembers without the broker. A node that has forgotten is told by it.
    (gateway,) = standing_by(system, system.plant(file, "--realtime"))
    for mark in (cache / "stopped").glob("[nb]*"):
        mark.unlink()
    broker = system.start("broker", file, "--bind", system.endpoint, "--out", system.out, *system.common)
    broker, node = standing_by(system, broker, system.node(file, "tank"))
    status = system.operator.status()
    assert status["state"] == "stopped" and status["step"] == system.recorded_steps()
    assert status.keys() == running.keys()
    with pytest.raises(netdmpc.InputError, match="netdmpc start"):
        system.operator.set("tank", x_ref=2)
    assert (system.out / "run.json").read_text() == stopped

    told = cli("start", "--broker", system.endpoint, "--keys", system.keys).stdout
    assert f"from step {status['step'] + 1}" in told
    assert broker.stdout.readline().startswith("listening on")
    system.status_when(lambda now: now["step"] > status["step"])
    assert until(lambda: system.events("gateway_resumed")) and not list((cache / "stopped").glob("[gb]*"))

    # A signal is no stop.
    for process in (gateway, node, broker):
        process.terminate()
        system.finishes(process)
    assert system.state() == "interrupted" and not list((cache / "stopped").iterdir())


def test_a_finished_run_is_kept_and_a_broker_started_by_hand_goes_on(system, file, cache):
    by_hand = system.broker(file)
    system.operator.stop()
    system.finishes(by_hand)
    assert system.state() == "stopped"
    system.finishes(system.broker(file), system.node(file, "tank"), system.plant(file, "--steps", 2))
    assert system.state() == "finished"

    broker = system.start("broker", file, "--bind", system.endpoint, "--out", system.out, "--supervised")
    standing_by(system, broker)
    system.operator.start()
    assert broker.stdout.readline().startswith("listening on")
    assert system.state() == "running" and netdmpc.load_run(system.out / "earlier" / "1").state == "finished"


def test_a_busy_port_may_pass_and_bad_input_does_not(file, tmp_path):
    broker = "broker", file, "--out", tmp_path / "run"
    with socket.create_server(("127.0.0.1", 0)) as busy:
        refusal = cli(*broker, "--bind", f"127.0.0.1:{busy.getsockname()[1]}", expect=1)
    assert "cannot listen" in refusal.stderr
    assert "not both" in cli(*broker, "--supervised", "--overwrite", expect=2).stderr


def test_another_program_on_the_brokers_port_may_pass(system, file, cache):
    with socket.create_server(("127.0.0.1", 0)) as stranger:
        stranger.settimeout(0.1)
        system.endpoint = f"tcp://127.0.0.1:{stranger.getsockname()[1]}"
        gateway = system.plant(file, "--supervised")

        def turned_away():
            with suppress(TimeoutError):
                stranger.accept()[0].close()
            return gateway.poll() is not None

        until(turned_away)
    system.finishes(gateway, status=1)
    assert "handshake" in system.log(gateway)
