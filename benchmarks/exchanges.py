"""What an exchange costs over ZeroMQ, beside a bare lock-step loop on the same chain."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import zmq

import netdmpc
from benchmarks.harness import COMMAND, print_table

PAYLOAD = bytes(400)


def chain(count: int) -> netdmpc.Network:
    """Masses and springs, kept moving by noise so that every step has work to do."""
    spring = {"A": [[0, 0], [1, 0]]}
    mass = {"A": [[0, 1], [-2, 0]], "B": [0, 1], "Q": 1, "R": 1, "u_min": -0.5, "u_max": 0.5}
    parts = {
        f"m{k:02}": mass | {"from": {f"m{j:02}": spring for j in (k - 1, k + 1) if 0 <= j < count}}
        for k in range(count)
    }
    timing = {"sample_time": 0.2, "horizon": 15, "time": "continuous"}
    return netdmpc.Network.from_dict(
        timing | {"subsystems": parts, "plant": {"process_noise": 0.15}, "network": {"timeout": 10.0}}
    )


def _bare_process(index: int, rounds: int, curve: bool) -> None:
    context = zmq.Context()
    inbox, (public, secret) = context.socket(zmq.SUB), zmq.curve_keypair()
    inbox.subscribe(b"")
    if curve:
        inbox.curve_server, inbox.curve_secretkey = True, secret
    print(json.dumps([inbox.bind_to_random_port("tcp://127.0.0.1"), public.decode()]), flush=True)
    outlets = []
    for port, key in [peer for k, peer in enumerate(json.loads(input())) if abs(k - index) == 1]:
        outlets.append(outlet := context.socket(zmq.XPUB))
        if curve:
            outlet.curve_publickey, outlet.curve_secretkey, outlet.curve_serverkey = (
                public,
                secret,
                key.encode(),
            )
        outlet.connect(f"tcp://127.0.0.1:{port}")
    for outlet in outlets:
        while not outlet.poll(1):
            inbox.poll(0)
    # Counting messages by sender keeps true lock-step when a neighbour is a round ahead.
    frame, seen = (
        bytes([index]) + PAYLOAD,
        dict.fromkeys((index - 1, index + 1)[index == 0 :][: len(outlets)], 0),
    )
    for number in range(rounds + 100):
        if number == 100:
            start = time.perf_counter()
        for outlet in outlets:
            outlet.send(frame)
        while min(seen.values()) <= number:
            seen[inbox.recv()[0]] += 1
    print((time.perf_counter() - start) / rounds, flush=True)
    input()
    context.destroy(0)


def bare_seconds(count: int, curve: bool) -> float:
    command = [sys.executable, "-m", __spec__.name]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    children = [
        subprocess.Popen([*command, str(k), str(40_000 // count), str(int(curve))], **pipes)
        for k in range(count)
    ]
    peers = json.dumps([json.loads(child.stdout.readline()) for child in children])
    for child in children:
        print(peers, file=child.stdin)
    seconds = [float(child.stdout.readline()) for child in children]
    for child in children:
        child.communicate("\n")
    return float(np.median(seconds))


def networked(count: int, steps: int, curve: bool) -> tuple[netdmpc.Run, float]:
    """The run, and the most memory that a node held, in MB."""
    with tempfile.TemporaryDirectory() as scratch:
        file, out, keys = (Path(scratch) / name for name in ("chain.json", "run", "keys"))
        chain(count).save(file)
        subprocess.run([*COMMAND, "keys", file, "--out", keys], check=True, capture_output=True)
        command = [*COMMAND, "run", file, "--steps", str(steps), "--out", out, *["--keys", keys] * curve]
        with subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        ) as launcher:
            lines = (line for line in launcher.stderr if line.startswith("step "))
            next(lines)
            nodes = [child for child in psutil.Process(launcher.pid).children() if "node" in child.cmdline()]
            memory = max(node.memory_info().rss for node in nodes) / 2**20
            list(lines)
        run = netdmpc.load_run(out)
    assert len(nodes) == count and run.summary["solved_steps"] == steps
    return run, memory


def exchange_costs() -> None:
    def row(count: int, steps: int, curve: bool) -> tuple:
        before, (run, memory) = bare_seconds(count, curve), networked(count, steps, curve)
        bare = 1e6 * (before + bare_seconds(count, curve)) / 2
        latency, exchanges = np.max(list(run.latency_ms.values()), axis=0), run.exchanges["m00"]
        ours = 1000 * latency.sum() / exchanges.sum()
        spread = np.percentile(latency, [50, 99, 100]).tolist()
        return (
            count,
            "CURVE" if curve else "none",
            bare,
            ours,
            f"{ours / bare:.2f}",
            exchanges.mean(),
            *spread,
            round(memory),
        )

    header = (
        "nodes",
        "keys",
        "bare (µs)",
        "netdmpc (µs)",
        "ratio",
        "exchanges a step",
        "p50 (ms)",
        "p99",
        "max",
        "node (MB)",
    )
    settings = [(4, 200, False), (4, 200, True), (20, 30, False), (20, 30, True)]
    print_table("One exchange, and the latency of a step", header, (row(*setting) for setting in settings))


def footprint() -> None:
    start = time.perf_counter()
    memory = networked(50, 10, False)[1]
    took, times = time.perf_counter() - start, []
    for _ in range(7):
        start = time.perf_counter()
        subprocess.run([*COMMAND, "--help"], check=True, capture_output=True)
        times.append(time.perf_counter() - start)
    rows = [("50 nodes: start, 10 solved steps and exit (s)", took), ("largest of them (MB)", round(memory))]
    print_table("Footprint", ("", "measured"), [*rows, ("`netdmpc --help` (s)", float(np.median(times)))])


if __name__ == "__main__":
    _bare_process(*map(int, sys.argv[1:]))
