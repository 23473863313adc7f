"""Three sites in network namespaces, with keys: each process is killed and each site is cut off, in turn."""

import json
import tempfile
import time
from pathlib import Path

import numpy as np

import netdmpc
from benchmarks.harness import print_table
from netdmpc.process._hosts import stations
from tests import hosts
from tests.processes import System, until

PERIOD, AWAY_STEPS = 0.5, 8


def main() -> None:
    if reason := hosts.missing():
        raise SystemExit(reason)
    with tempfile.TemporaryDirectory() as scratch, System(Path(scratch)) as system:
        network = hosts.Site(system, hosts=hosts.SITE_HOSTS)
        sites = {site: {"subsystems": names} for site, names in hosts.SITES.items()}
        started = network.start(sites=sites, network={"speed": 1 / PERIOD}, plant={"process_noise": 1e-4})
        processes = dict(zip(network.commands, started, strict=True))
        simulator = stations(netdmpc.load(network.file)._project)["simulator"].bind.port

        def settled(after: int) -> int:
            status = json.loads(network.operate("status", "--json"))
            solved = all(row.get("status") == "solved" for row in status["subsystems"].values())
            return status["step"] * (
                solved and min(site["step"] for site in status["sites"].values()) > after
            )

        spells, step = [], until(lambda: settled(4), 120)
        for name in [*sorted(processes.keys() - {"simulator"}), *sites]:
            if name in sites:
                network.cut_off(name, simulator)
            else:
                processes[name].kill()
            time.sleep(AWAY_STEPS * PERIOD)
            if name in sites:
                network.mend(name)
            else:
                processes[name] = system.spawn(network.commands[name])
            spells.append((name, step, step := until(lambda step=step: settled(step + AWAY_STEPS + 6))))
        network.operate("stop")
        until(lambda: json.loads((system.out / "run.json").read_text())["state"] == "stopped")
        run = netdmpc.load_run(system.out)

    rows = []
    for name, begin, end in spells:
        spared = [
            area for site, areas in hosts.SITES.items() if not name.endswith((site, *areas)) for area in areas
        ]
        lost = np.any([run.status[area][begin:end] != "solved" for area in spared], axis=0)
        longest = max(map(len, "".join(".x"[int(flag)] for flag in lost).split(".")))
        rows.append((f"{name} {'cut off' if name in sites else 'killed'}", int(lost.sum()), longest))
    print_table("Steps that another site did not solve", ("fault", "with the return", "in a row"), rows)
    raise SystemExit(any(longest > 1 for _, _, longest in rows))


if __name__ == "__main__":
    main()
