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
    # ‖x − x_ref‖²_Q + ‖u − u_ref‖²_R of the whole network at each step.
    cost: Floats


def assess(run: Recording) -> Assessment:
    result = Assessment({}, {}, {}, {}, np.zeros(len(run.time)))
    ahead = int(run._project.control.delay_compensation)
    for name, part in run._project.subsystems.items():
        x, u, present = run.x[name], run.u[name], run.status[name] != ""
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

        low, high = run.setting(name, "x_min"), run.setting(name, "x_max")
        size = np.maximum(*(np.where(np.isfinite(bound), np.abs(bound), 0.0) for bound in (low, high)))
        outside = (x < low - STATE_SLACK * size) | (x > high + STATE_SLACK * size)
        result.state_outside[name] = np.count_nonzero(outside, axis=1) > 0
        for values, key, weight in ((x, "x_ref", part.Q), (u, "u_ref", part.R)):
            error = np.nan_to_num(values - run.setting(name, key), posinf=0.0, neginf=0.0)
            with np.errstate(all="ignore"):
                result.cost[:] += ((error @ weight) * error).sum(axis=1)
    return result


def anywhere(steps: dict[str, Steps]) -> Steps:
    return np.asarray(np.any(list(steps.values()), axis=0))


def worst(values: dict[str, Floats]) -> Floats:
    """The largest over the subsystems at each step, NaN where none has a value."""
    largest: Floats = np.fmax.reduce(list(values.values()))
    return largest
