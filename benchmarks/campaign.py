"""Judge the solver on seeded hard problems, in single solves and in closed loops."""

import argparse
import dataclasses
import hashlib
import json
import os
import signal
import sys
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np

import netdmpc
from tests import oracle
from tests.hard_problems import KINDS, hard_project, kind_of

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "netdmpc" / "truths"
OUTCOMES = [oracle.RIGHT, oracle.WRONGLY_SOLVED, oracle.WRONGLY_INFEASIBLE, oracle.UNDECIDED, oracle.UNKNOWN]
# Of processor time.
ORACLE_SECONDS = 15
_ORACLE = hashlib.sha256(Path(oracle.__file__).read_bytes()).hexdigest()


class Record(NamedTuple):
    """One judged solve. `step` is None outside a closed loop."""

    seed: int
    step: int | None
    verdict: oracle.Verdict
    status: str
    iterations: int = 0

    def __str__(self):
        step = "" if self.step is None else f" step {self.step}"
        error = "" if self.verdict.error is None else f", error {self.verdict.error:.2g}"
        return (
            f"seed {self.seed}{step} ({kind_of(self.seed)}): {self.verdict.outcome}; "
            f"{self.status}{error}, {self.iterations} iterations"
        )


def timely_truth(project, states=None, u_prev=None):
    """The oracle's answer, which is `unknown` if it takes too long."""

    def give_up(*_):
        raise TimeoutError

    before = signal.signal(signal.SIGVTALRM, give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, ORACLE_SECONDS)
    try:
        return oracle.truth(project, states, u_prev)
    except TimeoutError:
        return oracle.Truth("unknown")
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


def cached_truth(project, cache=CACHE):
    """The truth from the project's own start. A change of the oracle makes it anew."""
    if cache is None:
        return timely_truth(project)
    digest = hashlib.sha256(json.dumps([_ORACLE, project]).encode()).hexdigest()
    file = cache / f"{digest[:32]}.json"
    if file.exists():
        return oracle.Truth(**json.loads(file.read_text()))
    known = timely_truth(project)
    cache.mkdir(parents=True, exist_ok=True)
    # Another process must never read half a file.
    draft = file.with_suffix(f".{os.getpid()}")
    draft.write_text(json.dumps(dataclasses.asdict(known)))
    draft.replace(file)
    return known


def _network(project):
    """The oracle holds the neighbours' states, also where that makes the model unstable."""
    held = {"discretisation": "held"} if project["time"] == "continuous" else {}
    return netdmpc.Network.from_dict(project | held)


def _raised(seed, step, error):
    return Record(seed, step, oracle.Verdict(oracle.UNDECIDED), f"raised {error!r:.200}")


def single(seed, cache=CACHE, **settings):
    """The record of one cold solve. `settings` are the `Controller`'s."""
    project = hard_project(seed)
    network = _network(project)
    try:
        result = netdmpc.Controller(network, **settings).step(network.x0)
    except Exception as error:
        return _raised(seed, None, error)
    verdict = oracle.judge(project, result, known=cached_truth(project, cache))
    return Record(seed, None, verdict, str(result.status), result.iterations)


def loop(seed, steps=10, **settings):
    """The records of a closed loop on the project's own model, with noise and an occasional kick."""
    project, rng = hard_project(seed), np.random.default_rng([seed, 3])
    network, parts = _network(project), project["subsystems"]
    states, u_prev, controller, records = network.x0, None, None, []
    pushed = oracle.next_states(project, states, {name: part.get("u_max") for name, part in parts.items()})
    # Each state's own size, so that the noise follows its units.
    sizes = {
        name: np.abs(np.array([states[name], pushed[name]]) - part.get("x_op", 0)).max(axis=0)
        for name, part in parts.items()
    }
    noise = 10 ** rng.uniform(-4, -1.5)
    for step in range(steps):
        try:
            controller = controller or netdmpc.Controller(network, **settings)
            result = controller.step(states)
        except Exception as error:
            return [*records, _raised(seed, step, error)]
        verdict = oracle.judge(project, result, states, u_prev, timely_truth(project, states, u_prev))
        records.append(Record(seed, step, verdict, str(result.status), result.iterations))
        u_prev, spread = result.u, 0.5 if rng.random() < 0.12 else noise
        states = {
            name: x + spread * sizes[name] * rng.normal(size=len(x))
            for name, x in oracle.next_states(project, states, u_prev).items()
        }
    return records


def summary(title, records):
    """Counts by kind, then every record that is not right."""
    counts = defaultdict(Counter)
    for record in records:
        for kind in (kind_of(record.seed), "all"):
            counts[kind][record.verdict.outcome] += 1
    rows = [(title, OUTCOMES)]
    rows += [(kind, [counts[kind][key] for key in OUTCOMES]) for kind in (*KINDS, "all") if kind in counts]
    table = [
        f"{name:18}" + "".join(f"{cell:>{len(key) + 3}}" for cell, key in zip(cells, OUTCOMES, strict=True))
        for name, cells in rows
    ]
    listed = [str(record) for key in OUTCOMES[1:] for record in records if record.verdict.outcome == key]
    return "\n".join([*table, *listed, ""])


def _each(work, seeds, jobs):
    if jobs == 1:
        return list(map(work, seeds))
    with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
        return list(pool.map(work, seeds))


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=5000, help="single solves")
    parser.add_argument("--loops", type=int, default=200, help="closed loops of 10 steps")
    parser.add_argument("--first", type=int, default=0, help="the first seed of both")
    parser.add_argument("--kind", choices=KINDS, help="skip the seeds of other kinds")
    parser.add_argument("--metric")
    parser.add_argument("--max-iterations", type=int)
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--cache", type=Path, default=CACHE, help="the folder for the truths")
    options = parser.parse_args(arguments)
    settings = {
        key: value for key in ("metric", "max_iterations") if (value := getattr(options, key)) is not None
    }
    # A mistyped setting would otherwise leave every problem undecided.
    netdmpc.Controller(netdmpc.Network.from_dict(hard_project(0)), **settings)

    def seeds(count):
        return [s for s in range(options.first, options.first + count) if options.kind in (None, kind_of(s))]

    singles = _each(partial(single, cache=options.cache, **settings), seeds(options.problems), options.jobs)
    if singles:
        print(summary("single solves", singles), flush=True)
    loops = _each(partial(loop, **settings), seeds(options.loops), options.jobs)
    steps = [record for records in loops for record in records]
    if steps:
        print(summary("closed-loop steps", steps))
    return int(any(record.verdict.wrong for record in singles + steps))


if __name__ == "__main__":
    sys.exit(main())
