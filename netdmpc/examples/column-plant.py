"""The plant of column.toml: Wood and Berry's column (1973), with its dead times exact.

It uses nothing from netdmpc, so it is also a pattern for a plant of your own.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

# (end of the column, flow): the gain, then the time constant and the dead time in minutes.
PATHS = {
    ("top", "reflux"): (12.8, 16.7, 1.0),
    ("top", "steam"): (-18.9, 21.0, 3.0),
    ("top", "feed"): (3.8, 14.9, 8.1),
    ("bottom", "reflux"): (6.6, 10.9, 7.0),
    ("bottom", "steam"): (-19.4, 14.4, 3.0),
    ("bottom", "feed"): (4.9, 13.2, 3.4),
}
# The operating point, which is illustrative.
COMPOSITIONS = {"top": 96.0, "bottom": 0.5}
REFLUX, STEAM = 1.95, 1.71


class Column:
    """Times are in seconds. The feed rises by `feed_step` at the first step from `feed_time` on."""

    def __init__(self, sample_time: float, gain_factor: float, feed_step: float, feed_time: float) -> None:
        self.sample_time, self.gain_factor = sample_time, gain_factor
        self.feed_step, self.feed_time = feed_step, feed_time
        self.step = 0
        # What each path adds to its composition.
        self.effects = [0.0] * len(PATHS)
        # Each flow's past deviations, the newest first, as far back as the longest dead time reaches.
        depth = int(60 * max(delay for _, _, delay in PATHS.values()) / sample_time) + 2
        self.past = {flow: [0.0] * depth for _, flow in PATHS}

    def measure(self) -> dict[str, list[float]]:
        readings = {end: [value] for end, value in COMPOSITIONS.items()}
        for (end, _), effect in zip(PATHS, self.effects, strict=True):
            readings[end][0] += effect
        return readings

    def apply(self, inputs: Mapping[str, Sequence[float]], disturbances: object) -> None:
        flows = {
            "reflux": inputs["top"][0] - REFLUX,
            "steam": inputs["bottom"][0] - STEAM,
            "feed": self.feed_step * (self.step * self.sample_time >= self.feed_time),
        }
        self.past = {flow: [float(flows[flow]), *past[:-1]] for flow, past in self.past.items()}
        for k, ((_, flow), (gain, time_constant, delay)) in enumerate(PATHS.items()):
            # A dead time splits the step: an older flow arrives during its first part, then a newer one.
            steps, first = divmod(60 * delay, self.sample_time)
            for age, seconds in ((int(steps) + 1, first), (int(steps), self.sample_time - first)):
                settled = self.gain_factor * gain * self.past[flow][age]
                decay = math.exp(-seconds / (60 * time_constant))
                self.effects[k] = settled + (self.effects[k] - settled) * decay
        self.step += 1

    # With these two, the column goes on where it was when the gateway restarts.
    def snapshot(self) -> dict[str, Any]:
        return {"step": self.step, "effects": list(self.effects), "past": self.past}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self.step, self.effects = snapshot["step"], list(snapshot["effects"])
        self.past = {flow: list(past) for flow, past in snapshot["past"].items()}
