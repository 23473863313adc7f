"""Masses, springs and dampers between two walls, with weak actuators.

Each mass has a position p, a speed v and a force u, and v' = SPRING·(p_left − 2p + p_right) − DAMPER·v + u.
The cost is the sum of p² + v² + u² over the horizon, with no terminal weight. Euler's step defines the plant,
since with that all three tools can state exactly the same problem.
"""

import numpy as np
from scipy.optimize import lsq_linear

COUNT, HORIZON, SAMPLE_TIME = 5, 15, 0.2
SPRING, DAMPER, MOST_FORCE = 1.0, 1.0, 0.5


def advance(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """x has a row of position and speed for each mass."""
    p, v = x.T
    pull = SPRING * np.diff(np.pad(p, 1), 2)
    return x + SAMPLE_TIME * np.column_stack([v, pull - DAMPER * v + u])


def optimum(x: np.ndarray) -> np.ndarray:
    """The first inputs, from an exact active-set method that none of the tools uses."""

    def weighted(start: np.ndarray, plan: np.ndarray) -> np.ndarray:
        states = [start]
        for u in plan.reshape(HORIZON, COUNT)[:-1]:
            states.append(advance(states[-1], u))
        return np.append(states, plan)

    size = HORIZON * COUNT
    response = np.column_stack([weighted(0 * x, plan) for plan in np.eye(size)])
    bounds = -MOST_FORCE, MOST_FORCE
    return lsq_linear(response, -weighted(x, np.zeros(size)), bounds, method="bvls", tol=1e-13).x[:COUNT]


def closed_loop(steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The states and inputs under optimal control, from a large start and with noise on the speeds."""
    rng = np.random.default_rng(0)
    x, states, inputs = rng.uniform(-3, 3, (COUNT, 2)), [], []
    for _ in range(steps):
        states.append(x)
        inputs.append(optimum(x))
        x = advance(x, inputs[-1]) + np.outer(rng.normal(0, 0.2, COUNT), [0, 1])
    return np.array(states), np.array(inputs)
