"""Models that are python-control or SciPy objects."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._problems import Invalid


def is_transfer_function(system: Any) -> bool:
    return hasattr(system, "den") or hasattr(system, "gain")


def _check_time(system: Any, time: str, sample_time: float) -> None:
    step = getattr(system, "dt", None)
    if bool(step) != (time == "discrete"):
        raise Invalid(f"is a {'discrete' if step else 'continuous'}-time model, but time is {time!r}")
    if step and step is not True and not np.isclose(step, sample_time, rtol=1e-9, atol=0):
        raise Invalid(f"has the sample time {step}, but sample_time is {sample_time}")


def state_space(system: Any, time: str, sample_time: float) -> tuple[Any, Any]:
    """A and B, if the model's time base is the project's."""
    if not (hasattr(system, "A") and hasattr(system, "B")):
        raise Invalid("must be a state-space object; convert it with control.ss() or .to_ss()")
    _check_time(system, time, sample_time)
    return system.A, system.B


def output_matrix(system: Any) -> Any:
    if np.any(getattr(system, "D", 0)):
        raise Invalid("has a D that is not zero, and an output here depends on the states alone")
    return getattr(system, "C", None)


def polynomials(system: Any) -> Iterator[tuple[int, int, Floats, Floats]]:
    """Output, input, numerator and denominator of each entry of a transfer function."""
    system = system.to_tf() if hasattr(system, "gain") else system
    if isinstance(system.den, np.ndarray) and system.den.dtype != object:
        # SciPy's has one input, and a row of numerators.
        yield from ((row, 0, num, system.den) for row, num in enumerate(np.atleast_2d(system.num)))
        return
    for row, (nums, dens) in enumerate(zip(system.num, system.den, strict=True)):
        for column, pair in enumerate(zip(nums, dens, strict=True)):
            yield row, column, np.asarray(pair[0], float), np.asarray(pair[1], float)


def discrete_matrices(system: Any, time: str, sample_time: float) -> tuple[Floats, Floats, Floats]:
    """A, B and C of a transfer function in z."""
    from scipy.linalg import block_diag

    _check_time(system, time, sample_time)
    found = list(polynomials(system))
    outputs, inputs = np.eye(found[-1][0] + 1), np.eye(found[-1][1] + 1)
    a, b, c = [], [], []
    for row, column, num, den in found:
        num, order = np.trim_zeros(num, "f"), len(den) - 1
        if len(num) > order:
            raise Invalid("passes an input straight through, and an output here depends on the states alone")
        if len(num):
            a.append(np.column_stack([-den[1:] / den[0], np.eye(order, order - 1)]))
            b.append(np.outer(np.pad(num, (order - len(num), 0)) / den[0], inputs[column]))
            c.append(np.outer(outputs[row], np.eye(order)[0]))
    if not a:
        raise Invalid("is zero")
    return block_diag(*a), np.vstack(b), np.hstack(c)
