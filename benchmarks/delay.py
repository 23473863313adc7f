"""The power network on three hosts with delay between them. Needs root, nftables and VDE's wirefilter."""

import re
import tempfile
from pathlib import Path

import numpy as np

import netdmpc
from benchmarks.harness import print_table
from tests import hosts
from tests.processes import System, assert_same_trajectory, until

STEPS = 30


def measure(delay_ms: float) -> tuple:
    with tempfile.TemporaryDirectory() as scratch, System(Path(scratch)) as system:
        site = hosts.Site(system, delay_ms)
        pings = site.run("west", "ping", "-c", "12", "-i", "0.1", hosts.ADDRESSES["east"])
        round_trip = float(np.median([float(time) for time in re.findall(r"time=([\d.]+)", pings)]))
        # The plant waits, so that the latency shows which sample time would have been enough.
        processes = site.start(lambda argument: argument != "--realtime")
        until(lambda: system.recorded_steps() > STEPS)
        site.cut("east", "west")
        until(lambda: system.events("link_cut"))
        site.mend("east")
        healed = until(lambda: system.events("link_healed"))[0]["step"]
        until(lambda: system.recorded_steps() > healed + 4)
        site.operate("stop")
        system.finishes(*processes)
        run = netdmpc.load_run(system.out)
        assert_same_trajectory(run, netdmpc.simulate(netdmpc.load(site.file), STEPS), steps=STEPS)
    assert all(
        run.exchanges[name][healed + 3] > 0 and run.status[name][healed + 3] == "solved" for name in run.x
    )
    latency, exchanges = np.max(list(run.latency_ms.values()), axis=0)[:STEPS], run.exchanges["area1"][:STEPS]
    return (
        delay_ms,
        round_trip,
        float(np.median(latency)),
        latency.max(),
        int(exchanges.max()),
        latency.max() / round_trip,
    )


if __name__ == "__main__":
    if reason := hosts.missing():
        raise SystemExit(reason)
    header = (
        "one-way delay (ms)",
        "round trip (ms)",
        "step p50 (ms)",
        "slowest step (ms)",
        "most exchanges",
        "slowest, in round trips",
    )
    print_table(
        "Each run gave the single-machine trajectory, and recovered from a cut",
        header,
        map(measure, (1, 5, 20)),
    )
