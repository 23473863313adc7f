"""Algorithm 3, the distributed generalized fast dual gradient method.

N_i are the blocks that block i reads, its sources, and M_i those that read it.
"""

import math
from collections.abc import Sequence
from typing import Protocol

from netdmpc.native._kernel import Integers, Step, kernel
from netdmpc.solver._exchange import Exchange
from netdmpc.solver._fast_gradient import accelerate
from netdmpc.solver._state import UNDECIDED, State
from netdmpc.solver._vectors import Dual, Primal, Terms
from netdmpc.solver._workspace import Workspace

Steps = Sequence[Step | Exchange]


class Method(Protocol):
    """What the paper leaves to the problem, or to the user."""

    def argmin(self) -> Steps: ...
    def prox(self) -> Steps: ...
    def apply_metric(self) -> Steps: ...
    def terminate(self) -> Steps: ...


def iteration(w: Workspace, method: Method) -> Steps:
    """The steps of one iteration, for every block i of a shard. `schedule` makes them run."""
    return [
        w.exchange_z,  # send z_i to each j in N_i, and receive z_j from each j in M_i
        w.multiply_transposed,  # force_i = A_Miᵀ z_Mi
        add_price(w.terms, w.primal),  # the linear part of f_i acts as a further force
        *method.argmin(),  # y_i = argmin f_i(x) + h_i(x) + xᵀ force_i
        w.exchange_y,  # send y_i to each j in M_i, and receive y_j from each j in N_i
        w.multiply,
        subtract_rhs(w.dual),  # r_i = A_Ni y_Ni − b_i
        *method.prox(),  # the same for the rows of μ, through the prox of g*
        *method.apply_metric(),  # step_i = L_i⁻¹ r_i
        *method.terminate(),
        next_momentum(w.state),  # t⁺ = (1 + √(1 + 4t²))/2, and β = (t − 1)/t⁺
        ascend(w.primal, w.dual, w.state),  # λ⁺ = z + step, and z = λ⁺ + β(λ⁺ − λ)
    ]


@kernel
def minimise(terms: Terms, p: Primal, soft: Integers, softs: int) -> None:
    """The argmin, in closed form for each variable. `soft` lists those with a penalty."""
    for i in range(p.size):
        p.last_y[i] = p.y[i]
        p.y[i] = min(max(p.aim[i] - p.compliance[i] * p.force[i], terms.lower[i]), terms.upper[i])
    for k in range(softs):
        i = soft[k]
        free = p.aim[i] - p.compliance[i] * p.force[i]
        edge = min(max(free, terms.soft_lower[i]), terms.soft_upper[i])
        excess = max(abs(free - edge) - p.compliance[i] * terms.soft_linear[i], 0.0)
        excess /= 1.0 + p.compliance[i] * terms.soft_quadratic[i]
        p.y[i] = min(max(edge + math.copysign(excess, free - edge), terms.lower[i]), terms.upper[i])


@kernel
def add_price(terms: Terms, p: Primal) -> None:
    for i in range(p.size):
        p.force[i] += terms.price[i]


@kernel
def subtract_rhs(d: Dual) -> None:
    for i in range(d.size):
        d.residual[i] -= d.rhs[i]


@kernel
def next_momentum(state: State) -> None:
    state.t, state.momentum = accelerate(state.t, state.growth)


@kernel
def ascend(p: Primal, d: Dual, state: State) -> None:
    """Also remembers this iterate, for the next one's differences."""
    if state.verdict != UNDECIDED:
        return
    momentum = state.momentum
    for i in range(d.size):
        d.last_z[i] = d.z[i]
        new = d.z[i] + d.step[i]
        d.z[i] = new + momentum * (new - d.multiplier[i])
        d.multiplier[i] = new
    for i in range(d.size):
        d.last_residual[i], d.last_step[i] = d.residual[i], d.step[i]
    for i in range(p.size):
        p.last_force[i] = p.force[i]
