"""Weights and models that an operator changes, on real processes."""

import numpy as np
import pandas as pd
import pytest

import netdmpc
from tests.mpc.test_retuning import changed, pair
from tests.processes import cli, until, write
from tests.reference import optimum


def test_a_new_weight_and_model_hold_from_the_next_step_and_through_every_restart(system):
    project = pair() | {"plant": {"process_noise": 0.3}, "network": {"timeout": 1.0}}
    file = write(system.folder / "pair.toml", project)
    broker, gateway, nodes = (
        system.broker(file),
        system.plant(file),
        [system.node(file, name) for name in "ab"],
    )
    command = ["--broker", system.endpoint]
    system.solving("ab")
    assert "b.B: is 1×2" in cli("set", "b", "B=[[1,2]]", *command, expect=2).stderr
    told = cli("set", "b", "Q=[9,0]", "B=[0.3,0.8]", "x_soft.linear=1", "x_soft.quadratic=2", *command).stdout
    first = int(told.split()[-1].rstrip("."))
    tuned = changed(project, "b", {"Q": [9, 0], "B": [[0.3], [0.8]], "x_soft": {"linear": 1, "quadratic": 2}})
    checks = [(first - 1, project), (first, tuned)]
    system.solving("ab", after=first)
    step = system.operator.set("constraints.supply", min=-0.2, soft={"quadratic": 5})
    tuned = changed(tuned, "constraints.supply", {"min": -0.2, "soft": {"quadratic": 5}})
    checks.append((step, tuned))
    system.solving("ab", after=step)
    step = system.operator.set("a", Q=pd.Series({"x2": 3, "x1": 0.5}))
    checks.append((step, tuned := changed(tuned, "a", {"Q": [0.5, 3]})))
    system.solving("ab", after=step)

    def restarted(name, process, start):
        def joins():
            return [event["step"] for event in system.events("joined") if event["process"] == name]

        before = len(joins())
        process.kill()
        process.wait()
        process = start()
        back = until(lambda: joins()[before:])[0]
        checks.append((system.solving("ab", after=back + 2)["step"], tuned))
        return process

    nodes[1] = restarted("node:b", nodes[1], lambda: system.node(file, "b"))
    broker = restarted("gateway", broker, lambda: system.broker(file, bind=system.endpoint))
    gateway = restarted("gateway", gateway, lambda: system.plant(file))
    system.operator.stop()
    system.finishes(broker, gateway, *nodes)

    run = netdmpc.load_run(system.out)
    assert run.status["b"][first] == "solved" and run.summary["steps"] == len(run.time)
    assert next(event for event in run.events if event["event"] == "set")["values"]["B"] == [[0.3], [0.8]]
    for step, wanted in checks:
        best = optimum(wanted, {name: run.x[name][step] for name in "ab"})[1]
        np.testing.assert_allclose([run.u[n][step] for n in "ab"], [best[n][0] for n in "ab"], atol=1e-4)


def test_a_change_that_waits_for_its_step_outlasts_the_gateway_and_the_broker(system):
    file = write(system.folder / "pair.toml", pair() | {"sample_time": 3600, "network": {"timeout": 1.0}})
    broker, gateway = system.broker(file), system.plant(file, "--realtime")
    nodes = [system.node(file, name) for name in "ab"]
    system.solving("ab", after=-1)
    assert system.operator.set("a", R=40) == 1
    for process in (gateway, broker):
        process.kill()
        process.wait()
    broker = system.broker(file, bind=system.endpoint)
    until(lambda: len(system.events("joined")) >= 5)
    system.finishes(system.plant(file, "--steps", 2), broker, *nodes)
    run = netdmpc.load_run(system.out)
    best = optimum(changed(pair(), "a", {"R": 40}), {name: run.x[name][1] for name in "ab"})[1]
    assert run.u["a"][1] == pytest.approx(best["a"][0], abs=1e-4)
