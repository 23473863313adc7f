"""A subsystem's discrete-time model, for the links that exist at the moment."""

from collections.abc import Container
from dataclasses import dataclass

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._problems import Invalid
from netdmpc.model._subsystem import Subsystem


@dataclass(frozen=True)
class Discrete:
    """x⁺ = Σ A[j]·x_j + B[j]·u_j + E[j]·d_j over the subsystem and its sources, in deviations."""

    A: dict[str, Floats]
    B: dict[str, Floats]
    E: dict[str, Floats]


def own_matrix(subsystem: Subsystem, present: Container[str]) -> Floats:
    added = (link.A_self for name, link in sorted(subsystem.links.items()) if name in present)
    return sum((term for term in added if term is not None), subsystem.A)


def discretise(subsystem: Subsystem, present: Container[str], hold: float | None) -> Discrete:
    """Zero-order hold over `hold` seconds, neighbours' states included; None if already discrete."""
    name, own = subsystem.name, own_matrix(subsystem, present)
    links = {other: link for other, link in sorted(subsystem.links.items()) if other in present}
    model = Discrete(
        {name: own} | {other: link.A for other, link in links.items()},
        {name: subsystem.B} | {other: link.B for other, link in links.items()},
        {name: subsystem.E} | {other: link.E for other, link in links.items()},
    )
    if hold is None:
        return model
    from scipy.linalg import expm

    n = len(own)
    joined = np.zeros((2 * n, 2 * n))
    joined[:n] = np.hstack([own, np.eye(n)]) * hold
    with np.errstate(all="ignore"):
        top = expm(joined)[:n]
    if not (np.abs(top) < 1e100).all():
        raise Invalid(
            "grows past all numbers within one sample; is the model discrete, or in other units of time?"
        )
    for blocks in (model.A, model.B, model.E):
        blocks.update({other: top[:, n:] @ block for other, block in blocks.items()})
    model.A[name] = top[:, :n]
    return model


def terminal_weight(subsystem: Subsystem, model: Discrete) -> Floats:
    """Qf, which for "riccati" is the subsystem's own infinite-horizon cost with its neighbours at rest."""
    if subsystem.Qf is not None:
        return subsystem.Qf
    from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

    a, b = model.A[subsystem.name], model.B[subsystem.name]
    try:
        if b.any():
            weight: Floats = solve_discrete_are(a, b, subsystem.Q, subsystem.R)
        elif np.abs(np.linalg.eigvals(a)).max() < 1 - 1e-12:
            weight = solve_discrete_lyapunov(a.T, subsystem.Q)
        else:
            raise ValueError
    except ValueError:
        raise Invalid(
            "the Riccati equation has no stabilising solution with this subsystem's own inputs; give a matrix"
        ) from None
    return (weight + weight.T) / 2
