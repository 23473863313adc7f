"""Noise levels where the user gives none. They come from the model, so a signal's unit does not matter."""

import numpy as np

from netdmpc._arrays import Floats

# A sensor's size is its response over this many horizons, since slow plants hardly move in one.
LONG_VIEW = 8
# A state with a sensor of its own gets at least this share of the noise that shows most.
LEAST_SHARE = 0.3
# Beside the levels that would have been chosen, a level of zero counts as this.
LEAST_NOISE = 1e-4


def _energy(a: Floats, columns: Floats, steps: int) -> Floats:
    """Σ Aᵗ·columns·columnsᵀ·Aᵗᵀ, over at least so many steps."""
    total = columns @ columns.T
    for _ in range((steps - 1).bit_length()):
        total, a = total + a @ total @ a.T, a @ a
    return total


def _sizes(c: Floats, energy: Floats) -> Floats:
    return np.sqrt(np.maximum(np.einsum("ij,ij->i", c @ energy, c), 0.0))


def _mean(ratios: Floats) -> float:
    ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
    return float(np.exp(np.log(ratios).mean())) if len(ratios) else 1.0


def _filled(given: Floats, shape: Floats) -> Floats:
    """What is missing or zero is in the same proportion to `shape` as the rest."""
    return np.where(given > 0, given, shape * _mean(given / shape))


def noise_levels(
    a: Floats, drive: Floats, c: Floats, process: Floats, measurement: Floats, horizon: int
) -> tuple[Floats, Floats, Floats]:
    """A typical noise of each state, its real one, and that of each sensor. NaN marks what is not given.

    The states' noise follows their sizes in a balanced realisation. Over a horizon, it moves the
    sensors as much as their own noise would if it added up.
    """
    a = a / max(np.abs(np.linalg.eigvals(a)).max(), 1.0)
    steps = 2 ** max(horizon - 1, 7).bit_length()
    lasting = _energy(a, drive, LONG_VIEW * steps)
    response = _sizes(c, lasting)
    sensors = _filled(measurement, np.where(response > 0, response, _mean(response)))

    reach = np.sqrt(np.maximum(_energy(a, drive, steps).diagonal(), 0.0))
    sight = np.sqrt(np.maximum(_energy(a.T, c.T / sensors, steps).diagonal(), 0.0))
    shown = np.sqrt(reach * sight)
    most = shown.max() or 1.0
    direct = c[np.count_nonzero(c, axis=1) == 1].any(axis=0)
    shown = np.where(reach > 0, np.maximum(shown, LEAST_SHARE * most * direct), most)
    seen = sight > 1e-100
    shape = np.where(seen, shown / np.where(seen, sight, 1.0), np.where(reach > 0, reach, 1.0))
    states = _filled(process, shape)

    ratio = _mean(_sizes(c, _energy(a, np.diag(states), steps)) / sensors / np.sqrt(steps))
    if not (process > 0).any():
        states = states / ratio
    elif not (measurement > 0).any():
        sensors = sensors * ratio
    real = np.where(process == 0, LEAST_NOISE, 1.0) * states
    return states, real, np.where(measurement == 0, LEAST_NOISE, 1.0) * sensors
