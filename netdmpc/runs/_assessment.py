"""The few figures that say how a run went."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from netdmpc._arrays import Floats
from netdmpc.runs._recording import Recording

# A state counts as outside its bounds beyond this share of their size: the solver's own accuracy.
STATE_SLACK = 1e-3
ROUNDING = 1e-12
Steps = NDArray[np.bool_]


@dataclass(frozen=True)
class Assessment:
    """By subsystem, the steps at which something held."""

    present: dict[str, Steps]
    unsolved: dict[str, Steps]
    bad_input: dict[str, Steps]
    state_outside: dict[str, Steps]
    # ‖x − x_ref‖²_Q + ‖u − u_ref‖²_R + ‖y − y_ref‖²_Qy of the whole network at each step.
    cost: Floats


def assess(run: Recording) -> Assessment:
    result = Assessment({}, {}, {}, {}, np.zeros(len(run.time)))
    ahead, eras = int(run._project.control.delay_compensation), list(run._eras())
    for name, part in run._project.subsystems.items():
        u, present = run.u[name], run.status[name] != ""
        result.present[name], result.unsolved[name] = present, present & (run.status[name] != "solved")
        # With delay compensation an input obeys the bounds of the step at which it acts.
        low, high, down, up = (
            np.roll(run.setting(name, key), -ahead, 0) for key in ("u_min", "u_max", "du_min", "du_max")
        )
        change = np.diff(u, axis=0, prepend=part.u_prev[None])
        slack = ROUNDING * (1 + np.abs(u))
        # A bound that has moved wins over a rate limit.
        too_fast = ((change < down - slack) & (u < high)) | ((change > up + slack) & (u > low))
        wrong = ~np.isfinite(u) | (u < low) | (u > high) | (too_fast & (not part.remote))
        wrong[len(u) - ahead :] = ~np.isfinite(u[len(u) - ahead :])
        result.bad_input[name] = present & wrong.any(axis=1)

        result.state_outside[name] = np.any([_outside(run, name, kind) for kind in "xy"], axis=0)
        for kind, key in (("x", "Q"), ("u", "R"), ("y", "Qy")):
            error = getattr(run, kind)[name] - run.setting(name, f"{kind}_ref")
            error = np.nan_to_num(error, posinf=0.0, neginf=0.0)
            with np.errstate(all="ignore"):
                for steps, project in eras:
                    weighted = error[steps] @ getattr(project.subsystems[name], key)
                    result.cost[steps] += (weighted * error[steps]).sum(axis=1)
    return result


def _outside(run: Recording, name: str, kind: str) -> Steps:
    values, low, high = getattr(run, kind)[name], *(run.setting(name, f"{kind}_{k}") for k in ("min", "max"))
    size = np.maximum(*(np.where(np.isfinite(bound), np.abs(bound), 0.0) for bound in (low, high)))
    return np.asarray(
        ((values < low - STATE_SLACK * size) | (values > high + STATE_SLACK * size)).any(axis=1)
    )


def anywhere(steps: dict[str, Steps]) -> Steps:
    return np.asarray(np.any(list(steps.values()), axis=0))


def worst(values: dict[str, Floats]) -> Floats:
    """The largest over the subsystems at each step, NaN where none has a value."""
    largest: Floats = np.fmax.reduce(list(values.values()))
    return largest
