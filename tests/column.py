"""Wood and Berry's column as a project, and a simulation of it that shares no code with the package."""

import numpy as np

# Gain, time constant and dead time, the last two in minutes.
PATHS = {
    "top": {"reflux": (12.8, 16.7, 1), "steam": (-18.9, 21, 3), "feed": (3.8, 14.9, 8.1)},
    "bottom": {"reflux": (6.6, 10.9, 7), "steam": (-19.4, 14.4, 3), "feed": (4.9, 13.2, 3.4)},
}
OWNER = {"reflux": "top", "steam": "bottom", "feed": "top"}


def column(sample_time=60, horizon=40, **tables):
    parts = {
        name: {
            "inputs": [own],
            "outputs": ["purity"],
            "transfer": [
                {
                    "output": "purity",
                    "input": signal,
                    "gain": k,
                    "time_constant": 60 * lag,
                    "delay": 60 * dead,
                }
                | ({"from": OWNER[signal]} if OWNER[signal] != name else {})
                for signal, (k, lag, dead) in PATHS[name].items()
            ],
            "Qy": 1,
            "R_du": 100,
            "u_min": -0.5,
            "u_max": 0.5,
        }
        for name, own in (("top", "reflux"), ("bottom", "steam"))
    }
    parts["top"] |= {"disturbances": ["feed"], "y_ref": 1}
    return {
        "sample_time": sample_time,
        "horizon": horizon,
        "time": "continuous",
        "subsystems": parts,
    } | tables


def response(name, signals, step, sample_time, gains=1.0):
    """The sum of the step responses to each change of each signal."""
    total = 0.0
    for signal, (gain, lag, dead) in PATHS[name].items():
        changes = np.diff(signals[signal], prepend=0.0)
        since = np.maximum((step - np.arange(len(changes))) * sample_time / 60 - dead, 0.0)
        total += (
            (gains[name][signal] if isinstance(gains, dict) else gains)
            * gain
            * changes
            @ -np.expm1(-since / lag)
        )
    return total


class Column:
    """The feed steps at `feed_at`, and the controller is not told."""

    def __init__(self, sample_time=60, gains=1.0, feed_at=10**9):
        self._sample_time, self._gains, self._feed_at = sample_time, gains, feed_at
        self.signals = {signal: [] for signal in OWNER}

    def measure(self):
        step = len(self.signals["feed"])
        return {name: [response(name, self.signals, step, self._sample_time, self._gains)] for name in PATHS}

    def apply(self, inputs, disturbances):
        feed = disturbances["top"][0] + 0.3 * (len(self.signals["feed"]) >= self._feed_at)
        for signal, value in (("reflux", inputs["top"][0]), ("steam", inputs["bottom"][0]), ("feed", feed)):
            self.signals[signal].append(float(value))

    def snapshot(self):
        return self.signals

    def restore(self, snapshot):
        self.signals = snapshot
