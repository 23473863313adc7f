"""What each subsystem will do unless its node says otherwise."""

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.model._bounds import paced
from netdmpc.model._scenario import Scenario
from netdmpc.model._series import Series
from netdmpc.mpc._lowering import stage_count
from netdmpc.net._messages import Plan


class LastPlans:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._plans: dict[str, tuple[int, Plan]] = {}

    def keep(self, name: str, plan: Plan) -> None:
        self._plans[name] = self._scenario.step, plan

    def rest(self, name: str) -> Floats:
        """The inputs from this step on."""
        if name not in self._plans:
            return np.zeros((0, 0))
        made, plan = self._plans[name]
        rest = plan.inputs[self._scenario.step - made :]
        usable = np.isfinite(rest).all(axis=1)
        return rest if usable.all() else rest[: usable.argmin()]

    def inputs(self, name: str, applied: Floats, length: int) -> Floats:
        """The rest of the newest plan and then the safe input, within the bounds and rate limits."""
        rest, safe = self.rest(name), self._scenario.project.subsystems[name].u_safe
        wanted = np.full((length, len(applied)), np.nan if safe is None else safe)
        if len(rest):
            wanted[: len(rest)] = rest[:length]
        return paced(wanted, applied, self._scenario.input_limits(name))

    def states(self, name: str) -> Floats | None:
        """Those that were planned for this step."""
        made, plan = self._plans.get(name, (0, None))
        ahead = self._scenario.step - made - self._scenario.project.control.delay_compensation
        return plan.states[ahead] if plan and 0 <= ahead < len(plan.states) else None

    def forecast(self, name: str, inputs: Floats, now: Floats, held: Floats) -> tuple[Floats, Floats, Floats]:
        """The last plan's states, moved to meet those of `now` that are known; without a plan, `held`.

        `inputs` are the one in force and those over the horizon.
        """
        project, step = self._scenario.project, self._scenario.step
        stages, delay = stage_count(project), int(project.control.delay_compensation)
        x = np.tile(held, (stages + 1, 1))
        if name in self._plans:
            made, plan = self._plans[name]
            known = plan.states[np.isfinite(plan.states).all(axis=1)]
            if len(known):
                planned = Series(known, made + delay).window(step, stages + 1)
                x[:] = planned + np.nan_to_num(now - planned[0], nan=0, posinf=0, neginf=0)
        d = self._scenario.signal(name, "disturbance").window(step, stages)
        return x, inputs[1 - delay :], np.broadcast_to(d, (stages, d.shape[1])).copy()
