"""The few figures that say how a run went."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from netdmpc._arrays import Floats
from netdmpc.runs._breaches import Breach, breaches
from netdmpc.runs._recording import Recording
from netdmpc.runs._rows import Rows, coupled_rows

ROUNDING = 1e-12
Steps = NDArray[np.bool_]


@dataclass(frozen=True)
class Assessment:
    """By subsystem, the steps at which something held."""

    present: dict[str, Steps]
    unsolved: dict[str, Steps]
    bad_input: dict[str, Steps]
    # A state or an output was outside its bounds.
    state_outside: dict[str, Steps]
    # A constraint that names the subsystem was broken.
    constraint_broken: dict[str, Steps]
    # ‖x − x_ref‖²_Q + ‖u − u_ref‖²_R + ‖y − y_ref‖²_Qy of the whole network at each step.
    cost: Floats
    rows: dict[str, Rows]
    breaches: list[Breach]


def assess(run: Recording) -> Assessment:
    rows, length = coupled_rows(run), len(run.time)
    outside, broken = ({name: np.zeros(length, bool) for name in run.x} for _ in range(2))
    result = Assessment({}, {}, {}, outside, broken, np.zeros(length), rows, list(breaches(run, rows)))
    for breach in result.breaches:
        if breach.address in outside:
            outside[breach.address] |= breach.excess > 0
        else:
            for name in rows[breach.address].table.members:
                broken[name] |= (breach.excess > 0) & (run.status[name] != "")
    moved = {name for event in run.events if event["event"] == "input_moved" for name in event["subsystems"]}
    ahead, eras = int(run._project.control.delay_compensation), list(run._eras())
    for name, part in run._project.subsystems.items():
        u, present = run.u[name], run.status[name] != ""
        result.present[name], result.unsolved[name] = (
            present,
            present & ~np.isin(run.status[name], ("solved", "shadow")),
        )
        # With delay compensation an input obeys the bounds of the step at which it acts.
        low, high, down, up = (
            np.roll(run.setting(name, key), -ahead, 0) for key in ("u_min", "u_max", "du_min", "du_max")
        )
        change = np.diff(u, axis=0, prepend=run._u_before[name][None])
        slack = ROUNDING * (1 + np.abs(u))
        # A bound that has moved wins over a rate limit.
        too_fast = ((change < down - slack) & (u < high)) | ((change > up + slack) & (u > low))
        paced = not (part.remote or name in moved or "shadow" in run.status[name])
        wrong = ~np.isfinite(u) | (u < low) | (u > high) | (too_fast & paced)
        # What the plant was found at is not an input that it was sent.
        wrong &= ~np.isin(run.status[name], ("unmeasured", "write_failed", "manual"))[:, None] | ~np.isfinite(
            u
        )
        wrong[len(u) - ahead :] = ~np.isfinite(u[len(u) - ahead :])
        result.bad_input[name] = present & wrong.any(axis=1)

        # From the estimates, as the run's summary counts it.
        for kind, key, values in (("x", "Q", run.x_estimate), ("u", "R", run.u), ("y", "Qy", run.y_estimate)):
            error = values[name] - run.setting(name, f"{kind}_ref")
            error = np.nan_to_num(error, posinf=0.0, neginf=0.0)
            with np.errstate(all="ignore"):
                for steps, project in eras:
                    weighted = error[steps] @ getattr(project.subsystems[name], key)
                    result.cost[steps] += (weighted * error[steps]).sum(axis=1)
    return result


def anywhere(steps: dict[str, Steps]) -> Steps:
    return np.asarray(np.any(list(steps.values()), axis=0))


def worst(values: dict[str, Floats]) -> Floats:
    """The largest over the subsystems at each step, NaN where none has a value."""
    largest: Floats = np.fmax.reduce(list(values.values()))
    return largest
