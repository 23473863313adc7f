"""Judging steps on the projects of `priced_networks`, in any units, by Clarabel in the plain ones."""

import warnings
from typing import NamedTuple

import numpy as np

import netdmpc
from tests.priced_networks import KINDS, kind_of, priced_project
from tests.reference import Problem, relative_error
from tests.units import Units

# `UNKNOWN` is where Clarabel has no answer.
OUTCOMES = RIGHT, WRONG, UNDECIDED, UNKNOWN = "right", "wrong", "undecided", "unknown"
# Decades of the units each way, and the distance of the operating point from zero.
DISGUISES = [(0, 0), (3, 0), (0, 300), (5, 0), (3, 300)]
# What `solved` promises of the inputs at the default tolerance.
PROMISE = 1e-3


class Record(NamedTuple):
    seed: int
    step: int
    outcome: str
    why: str
    status: str
    exchanges: int

    def __str__(self):
        where = f"seed {self.seed} step {self.step} ({kind_of(self.seed)}; {disguise_of(self.seed)})"
        return f"{where}: {self.outcome}; {self.status} after {self.exchanges} exchanges; {self.why}"


def disguise_of(seed):
    return DISGUISES[seed // len(KINDS) % len(DISGUISES)]


def disguised(seed):
    """The plain project, and its units."""
    plain = priced_project(seed)
    return plain, Units(plain, np.random.default_rng([seed, 5]), *disguise_of(seed))


def _faults(plain, units, result, states, sent, exact):
    """The outcome, and its cause."""
    problem = Problem(plain, states, sent=sent)
    status, best, least = problem.solve()
    if result.status != "solved":
        if result.status != "infeasible":
            return RIGHT if status == "unbounded" else UNDECIDED, f"Clarabel: {status}"
        outcome = {"infeasible": RIGHT, "optimal": WRONG, "unbounded": WRONG}.get(status, UNKNOWN)
        return outcome, f"Clarabel: {status}"
    if status not in ("optimal", "optimal_inaccurate"):
        return WRONG if status in ("infeasible", "unbounded") else UNKNOWN, f"Clarabel: {status}"

    inputs = units.plain("u", result.inputs)
    cost, size, violation = problem.play(inputs)
    errors = {"excess cost": (cost - least) / (1 + size), "violation": violation}
    for kind, got, played in (("x", result.states, problem.x), ("y", result.outputs, problem.y)):
        got = units.plain(kind, {name: got[name] for name in played})
        worst = [np.abs(got[j] - v.value).max() / (1 + np.abs(v.value).max()) for j, v in played.items()]
        errors[kind] = max(worst, default=0.0)
    # Prices on an operating point add a constant, so the cost is checked in the project's own units.
    own = Problem(units.project, states and units.of("x", states), sent=[units.of("u", u) for u in sent])
    stated, size, _ = own.play(result.inputs)
    errors["result.cost"] = abs(result.cost - stated) / (units.money + size)
    # The bounding metrics promise the inputs alone, beside their absolute values. The rest follows loosely.
    zero = units.plain("u", {name: 0 * u for name, u in best.items()})
    allowed = 1e-6 if exact else 10 * PROMISE * (1 + max(np.abs(u - zero[j]).max() for j, u in best.items()))
    faults = [f"{key} {error:.1e}" for key, error in errors.items() if not error <= allowed]
    unique = all(np.all(part.get("R", 1)) for part in plain["subsystems"].values())
    if unique and status == "optimal":
        error = relative_error(result.inputs, units.of("u", best))
        if not error <= PROMISE and relative_error(inputs, best) > PROMISE:
            faults.append(f"inputs {error:.1e}")
    return WRONG if faults else RIGHT, ", ".join(faults)


def judged_steps(seed, steps=1, **settings):
    """A record for each step of a closed loop on the project's own model, with noise on the states."""
    (plain, units), rng = disguised(seed), np.random.default_rng([seed, 6])
    network = netdmpc.Network.from_dict(units.project)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*unstable")
        controller = netdmpc.Controller(network, **settings)
    measured, states, sent, records = network.measure(), None, [], []
    exact = all(island.shard.choice.metric == "tree" for island in controller._planner.islands)
    for step in range(steps):
        result = controller.step(measured)
        verdict = _faults(plain, units, result, states, sent, exact)
        records.append(Record(seed, step, *verdict, str(result.status), result.exchanges))
        if result.status != "solved" or step == steps - 1:
            break
        sent.append(units.plain("u", result.u))
        first, parts = int("control" not in plain), plain["subsystems"]
        states = units.plain("x", {j: x[first] for j, x in result.states.items() if "A" in parts[j]})
        states = {name: x + 0.01 * rng.normal(size=len(x)) for name, x in states.items()}
        measured = network.measure({j: x[first] for j, x in result.states.items()} | units.of("x", states))
    return records
