"""The start of a solve: what it takes over from the last."""

from netdmpc.native._kernel import kernel
from netdmpc.solver._state import SOLVED, SUBOPTIMAL, UNDECIDED, State
from netdmpc.solver._vectors import Dual, Primal
from netdmpc.solver.metrics._tree import System
from netdmpc.solver.newton._records import Guide, Progress

# A smaller budget would often cut the barrier off, and so goes to tries alone.
BARRIER_SWEEPS = 80


@kernel
def take_over(
    p: Primal, d: Dual, g: Guide, system: System, last: Progress, state: State, progress: Progress
) -> None:
    """`progress` is as at any start, and `state` still that of the `last` solve."""
    cold, verdict = True, state.verdict
    for i in range(d.size):
        d.multiplier[i] = d.z[i]
        cold &= d.z[i] == 0
    if cold or verdict != SOLVED:
        progress.cold, progress.cut_at = cold, 0 if verdict else min(state.iteration, BARRIER_SWEEPS)
        # What an unfinished solve left here may not even be finite.
        for i in range(d.size):
            d.step[i] = 0.0
        for i in range(p.size):
            system.primal_step[i] = system.primal_step[p.size + i] = g.last_force[i] = 0.0
    if cold or verdict not in (UNDECIDED, SOLVED, SUBOPTIMAL) or not 0 < last.scale < 1e100:
        for line in range(p.size // g.pitch):
            g.unit[line], g.hold[line] = 1.0, 0.0
        for i in range(p.size):
            g.rho[i] = 0.0
    else:
        progress.scale, progress.cautious, progress.damped = last.scale, last.cautious, last.damped
