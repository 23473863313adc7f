"""Whether a drill's run met its expectations."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.drill._script import Fault, Script
from netdmpc.launch._simulate import simulate
from netdmpc.mpc._controller import Controller
from netdmpc.net._messages import node_name
from netdmpc.project._network import Network
from netdmpc.report._run import Run
from netdmpc.runs._assessment import Steps, anywhere, assess

# A recovery counts once it has lasted this many steps, or until the next fault, repair or plug.
LASTING = 3
# A site's gateway may take this long to begin, and a timeout more until its earlier self is known to be gone.
RESTART_SECONDS = 0.5
# Where the plant waits, the other sites take so many steps meanwhile at most.
LONG_AWAY = 1000
NOTICES = {"kill": "lost", "freeze": "lost", "isolate": "lost", "cut": "link_cut", "partition": "link_cut"}


@dataclass(frozen=True)
class Verdict:
    expectation: str
    passed: bool
    measured: str


def judge(script: Script, run: Run, rivals_refused: Sequence[bool]) -> list[Verdict]:
    table, expect, found = script.table, script.table.expect, assess(run)
    unrecorded = _unrecorded(script, found.present)
    bad = int(anywhere(found.bad_input).sum()) + unrecorded
    verdicts = [Verdict("a finite input within its bounds at every step", not bad, f"{bad} steps without")]
    if rivals_refused:
        verdicts.append(
            Verdict(
                "a second claim is refused",
                all(rivals_refused),
                f"{sum(rivals_refused)} of {len(rivals_refused)}",
            )
        )
    if unrecorded:
        return verdicts
    if expect.states_within_bounds:
        outside = int((anywhere(found.state_outside) | anywhere(found.constraint_broken)).sum())
        verdicts.append(Verdict("states within their bounds", not outside, f"{outside} steps outside"))
    if expect.unsolved_steps is not None:
        unsolved = int(anywhere(found.unsolved).sum())
        verdicts.append(
            Verdict(
                f"at most {expect.unsolved_steps} steps not solved",
                unsolved <= expect.unsolved_steps,
                str(unsolved),
            )
        )
    for name, limit in expect.unsolved_steps_of.items():
        unsolved = int(found.unsolved[name].sum())
        verdicts.append(
            Verdict(f"at most {limit} steps of {name} not solved", unsolved <= limit, str(unsolved))
        )
    repairs = [fault.until for fault in table.faults if fault.until is not None]
    repairs += [event["step"] for event in run.events if event["event"] in ("plug", "unplug")]
    changes = [*repairs, *(fault.step for fault in table.faults)]
    if expect.solving_within is not None:
        spans = [(_noticed(fault, run), fault.until or table.steps) for fault in table.faults]
        what = "live nodes solving within {} steps of a fault being noticed"
        verdicts.append(_recovery(what, expect.solving_within, _solving(run, table.faults), spans, changes))
    if expect.optimal_within is not None:
        quiet = [
            step
            for step in repairs or [0]
            if not any(fault.holds_at(step) and fault.until for fault in table.faults)
        ]
        spans = [
            (step, min((f.step for f in table.faults if f.step > step), default=table.steps))
            for step in quiet
        ]
        what = "the central optimum within {} steps of a repair or plug"
        verdicts.append(_recovery(what, expect.optimal_within, optimal_steps(script, run), spans, changes))
    if expect.cost_within is not None or expect.trajectory_within is not None:
        clean = simulate(Network(script.project), table.steps)
        if expect.cost_within is not None:
            ours, theirs = float(found.cost.sum()), float(assess(clean).cost.sum())
            excess = (ours - theirs) / max(theirs, 1e-300)
            what = f"cost at most {100 * expect.cost_within:g} % above the fault-free run"
            verdicts.append(Verdict(what, excess <= expect.cost_within, f"{100 * excess:+.2f} %"))
        if expect.trajectory_within is not None:
            gap = max(
                _gap(mine[name], theirs[name])
                for mine, theirs in ((run.x, clean.x), (run.y, clean.y), (run.u, clean.u))
                for name in mine
            )
            what = f"the fault-free trajectory to {expect.trajectory_within:g}"
            verdicts.append(Verdict(what, gap <= expect.trajectory_within, f"{gap:.1e}"))
    return verdicts


def _unrecorded(script: Script, present: Mapping[str, Steps]) -> int:
    """The steps at which a gateway that was running gave no input."""
    steps, sites = script.table.steps, script.project.sites
    lacking = np.zeros(steps, bool)
    for site, names in {site: table.subsystems for site, table in sites.items()}.items() or [(None, present)]:
        given = np.zeros(steps, bool)
        given[np.flatnonzero(anywhere({name: present[name] for name in names}))] = True
        for fault in script.table.faults:
            if site and fault.site == site and fault.kind in ("kill", "freeze") and fault.until:
                # One that was let go just before may have been at the step before. A restart takes a moment.
                given[max(fault.step - 1, 0) : fault.until + _restart_steps(script)] = True
        lacking |= ~given
    return int(lacking.sum())


def _restart_steps(script: Script) -> int:
    network = script.project.network
    seconds = network.timeout + RESTART_SECONDS
    return (
        math.ceil(seconds * network.speed / script.project.sample_time)
        if script.table.realtime
        else LONG_AWAY
    )


def _gap(ours: Floats, theirs: Floats) -> float:
    return float(np.nan_to_num(np.abs(ours - theirs), nan=0.0).max(initial=0.0))


def _recovery(
    expectation: str, limit: int, good: Steps, spans: Sequence[tuple[int, int]], changes: Sequence[int]
) -> Verdict:
    """The longest time from the start of a span until things stay good, or until the span ends."""

    def lasts(step: int, end: int) -> bool:
        return bool(good[step : min(step + LASTING, end, *(k for k in changes if k > step))].all())

    longest, never = 0, False
    for start, end in spans:
        steps = next((k - start for k in range(start, end) if lasts(k, end)), None)
        never |= steps is None and (end == len(good) or end - start > limit)
        longest = max(longest, end - start if steps is None else steps)
    return Verdict(
        expectation.format(limit),
        not never and longest <= limit,
        "never" if never else f"{longest} step{'s' * (longest != 1)}",
    )


def _noticed(fault: Fault, run: Run) -> int:
    """The step at which it was first seen. What need not be seen, or was missed, counts from its start."""
    seen = fault.kind in NOTICES and not (fault.process or fault.site)
    notices = (NOTICES[fault.kind], "routed_around") if seen else ()
    nodes = {fault.target, *map(node_name, fault.subsystems)}
    steps = (
        int(event["step"])
        for event in run.events
        if event["event"] in notices
        and fault.holds_at(event["step"])
        and nodes.intersection(event.get("processes") or [event.get("process")])
    )
    return min(steps, default=fault.step)


def _solving(run: Run, faults: Sequence[Fault]) -> Steps:
    fine = {name: np.isin(status, ("solved", "estimated", "")) for name, status in run.status.items()}
    for fault in faults:
        down = (
            fault.subsystems
            if fault.kind == "isolate"
            else [fault.subsystem] * (fault.kind in ("kill", "freeze"))
        )
        for name in filter(None, down):
            fine[name][fault.step : fault.until] = True
    return ~anywhere({name: ~steps for name, steps in fine.items()})


def optimal_steps(script: Script, run: Run) -> Steps:
    """Whether the applied inputs are those of one process that solves the whole network, very exactly."""
    tolerance = script.project.solver.tolerance
    # It starts from the estimates that the nodes had, so it needs no filter of its own.
    parts = {
        name: replace(part, measured=part.states, estimator=None)
        for name, part in script.project.subsystems.items()
    }
    central = Controller(
        Network(replace(script.project, subsystems=parts)), tolerance=max(tolerance / 100, 1e-12)
    )
    good = np.zeros(len(run.time), bool)
    for step in range(len(good)):
        names = central.connected
        before = {name: run.u[name][step - 1] for name in names if step and run.status[name][step - 1]}
        result = central.step({name: run.x_estimate[name][step] for name in names}, before)
        error = sum(((run.u[name][step] - result.u[name]) ** 2).sum() for name in names)
        size = sum((plan**2).sum() for plan in result.inputs.values())
        solved = all(run.status[name][step] == "solved" for name in names)
        good[step] = solved and np.sqrt(error) <= 10 * tolerance * np.sqrt(size) + 1e-9
    return good
