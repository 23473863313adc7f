"""A subsystem's discrete-time model, for the links that exist at the moment."""

import math
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._problems import Invalid
from netdmpc.model._subsystem import Subsystem

Scheme = Literal["discrete", "held", "collocation"]

# Two-stage Gauss collocation: its points within a step, its matrix, and how the points give the step's end.
GAUSS_POINTS = 0.5 + np.array([-1, 1]) / math.sqrt(12)
GAUSS_MATRIX = 0.25 + np.array([[0, -1], [1, 0]]) / math.sqrt(12)
GAUSS_END = math.sqrt(3) * np.array([[-1, 1]])
# A delay this near to a whole number of steps is one.
WHOLE = 1e-9


class Tap(NamedTuple):
    """The effect of one of a source's inputs or disturbances, counted together, from `lag` steps ago."""

    source: str
    signal: int
    lag: int
    effect: Floats


@dataclass(frozen=True)
class Discrete:
    """(x⁺, X) = Σ A[j]·x_j + B[j]·u_j + E[j]·d_j + G[j]·X_j + the taps, in deviations.

    j is the subsystem and each of its sources. X are the states at the Gauss points within the step,
    which only collocation has.
    """

    A: dict[str, Floats]
    B: dict[str, Floats]
    E: dict[str, Floats]
    G: dict[str, Floats]
    taps: list[Tap]

    def offset(self, parts: Mapping[str, Subsystem], name: str) -> Floats:
        """What is to be added where the signals are absolute."""
        offset = np.resize(parts[name].x_op, len(self.A[name]))
        for other in self.A:
            offset -= self.A[other] @ parts[other].x_op + self.B[other] @ parts[other].u_op
        for other, block in self.G.items():
            offset -= block @ np.tile(parts[other].x_op, 2)
        for tap in self.taps:
            offset -= tap.effect * parts[tap.source].u_op[tap.signal : tap.signal + 1].sum()
        return offset

    def undelayed(self, source: str) -> Floats:
        """[B, E], were nothing delayed."""
        drive = np.hstack([self.B[source], self.E[source]])
        for tap in self.taps:
            if tap.source == source:
                drive[:, tap.signal] += tap.effect
        return drive


def inner_count(part: Subsystem, scheme: Scheme) -> int:
    """The size of X."""
    return 2 * len(part.states) * (scheme == "collocation" and part.transfer is None)


def in_steps(seconds: float, sample_time: float) -> tuple[int, float]:
    """Whole steps, and the fraction of one that is left."""
    steps = seconds / sample_time
    whole = math.floor(steps + WHOLE)
    return whole, steps - whole if steps - whole > WHOLE else 0.0


def own_matrix(subsystem: Subsystem, present: Container[str]) -> Floats:
    added = (link.A_self for name, link in sorted(subsystem.links.items()) if name in present)
    return sum((term for term in added if term is not None), subsystem.A)


class _Step(NamedTuple):
    """One step of a subsystem's own dynamics."""

    transition: Floats
    # The response to a forcing that is constant over this last share of the step.
    held: Callable[[float], Floats]
    # The response to a forcing that is given at the Gauss points.
    collocated: Floats | None = None


def _exact(a: Floats, seconds: float, instants: list[float]) -> _Step:
    from scipy.linalg import expm

    n = len(a)

    @cache
    def flow(share: float) -> Floats:
        joined = np.zeros((2 * n, 2 * n))
        joined[:n] = np.hstack([a, np.eye(n)]) * (seconds * share)
        with np.errstate(all="ignore"):
            top: Floats = expm(joined)[:n]
        if not (np.abs(top) < 1e100).all():
            raise Invalid(
                "grows past all numbers within one sample; is the model discrete, or in other units of time?"
            )
        return top

    return _Step(
        np.vstack([flow(instant)[:, :n] for instant in instants]),
        cache(lambda share: np.vstack([flow(max(t - (1 - share), 0.0))[:, n:] for t in instants])),
    )


def _gauss(a: Floats, seconds: float) -> _Step:
    eye = np.eye(len(a))
    try:
        implicit = np.linalg.inv(np.eye(2 * len(a)) - seconds * np.kron(GAUSS_MATRIX, a))
    except np.linalg.LinAlgError:
        raise Invalid("grows too fast for collocation; shorten sample_time") from None
    spread = np.vstack([np.kron(GAUSS_END, eye) @ implicit, implicit])
    transition, forced = spread @ np.vstack([eye, eye]), spread @ np.kron(seconds * GAUSS_MATRIX, eye)
    transition[: len(a)] += eye

    def held(share: float) -> Floats:
        # The straight line with the mean and the first moment of a step, at the two points.
        return forced @ np.kron(share * (1 + (1 - share) * GAUSS_END.T), eye)

    return _Step(transition, held, forced)


def discretise(
    parts: Mapping[str, Subsystem], name: str, present: Container[str], sample_time: float, scheme: Scheme
) -> Discrete:
    """`held` holds the neighbours' states over the step. What no state drives is exact in any scheme."""
    part = parts[name]
    own = own_matrix(part, present)
    links = {other: link for other, link in sorted(part.links.items()) if other in present}
    if part.transfer:
        step = _exact(part.transfer.A, 1.0, [1.0])
        step.transition[part.transfer.sampled] = 0.0
    elif scheme == "discrete":
        step = _Step(own, lambda _: np.eye(len(own)))
    elif scheme == "collocation" and any(link.A.any() for link in links.values()):
        step = _gauss(own, sample_time)
    else:
        step = _exact(own, sample_time, [1.0, *GAUSS_POINTS[: 2 * (scheme == "collocation")]])

    model, whole = Discrete({name: step.transition}, {}, {}, {}, []), step.held(1.0)
    for other, link in links.items():
        model.A[other] = whole @ link.A
        if step.collocated is not None and link.A.any():
            model.A[other][:], model.G[other] = 0.0, step.collocated @ np.kron(np.eye(2), link.A)

    def act(source: str, signal: int, lag: int, effect: Floats) -> None:
        inputs = len(parts[source].inputs)
        if lag:
            model.taps.extend([Tap(source, signal, lag, effect)] * bool(effect.any()))
        elif signal < inputs:
            model.B[source][:, signal] += effect
        else:
            model.E[source][:, signal - inputs] += effect

    def delay(source: str, signal: int, seconds: float, column: Floats) -> None:
        lag, fraction = in_steps(seconds, sample_time)
        late = step.held(1 - fraction) @ column
        act(source, signal, lag, late)
        act(source, signal, lag + 1, whole @ column - late)

    for other, b, e in ((name, part.B, part.E), *((j, link.B, link.E) for j, link in links.items())):
        model.B[other], model.E[other] = whole @ b, whole @ e
        for signal in np.flatnonzero(parts[other].input_delay).tolist():
            model.B[other][:, signal] = 0.0
            delay(other, signal, parts[other].input_delay[signal], b[:, signal])
    for transfer, column, through in part.transfer.paths if part.transfer else ():
        if transfer.source in model.A:
            source = parts[transfer.source]
            signal = (source.inputs + source.disturbances).index(transfer.input)
            seconds = transfer.delay + source.input_delay[signal : signal + 1].sum()
            delay(source.name, signal, seconds, column)
            # A sample is taken before that step's input is applied.
            lag, fraction = in_steps(seconds, sample_time)
            act(source.name, signal, max(lag - (not fraction), 0), through)
    return model


def terminal_weight(subsystem: Subsystem, model: Discrete) -> Floats:
    """Qf, which for "riccati" is the subsystem's own infinite-horizon cost with its neighbours at rest."""
    if subsystem.Qf is not None:
        return subsystem.Qf
    from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

    n, name = len(subsystem.states), subsystem.name
    a, b = model.A[name][:n], model.undelayed(name)[:n, : len(subsystem.inputs)]
    # The outputs are weighted at the last stage already.
    of_outputs = subsystem.C.T @ subsystem.Qy @ subsystem.C
    q = subsystem.Q + (of_outputs + of_outputs.T) / 2
    try:
        if b.any():
            weight: Floats = solve_discrete_are(a, b, q, subsystem.R)
        elif np.abs(np.linalg.eigvals(a)).max() < 1 - 1e-12:
            weight = solve_discrete_lyapunov(a.T, q)
        else:
            raise ValueError
    except ValueError:
        raise Invalid(
            "the Riccati equation has no stabilising solution with this subsystem's own inputs; give a matrix"
        ) from None
    weight = weight - of_outputs
    return (weight + weight.T) / 2
