"""Plants with few sensors, and a central Kalman filter that shares no code with the package."""

import numpy as np
from scipy import linalg, signal


def noisy_masses(count=12, every=1, process=0.02, measurement=0.05, tuned=True, damping=0.3, **tables):
    """A chain between two walls. Only positions are measured, and only at `every` so many masses."""
    parts = {}
    for k in range(count):
        neighbours = [j for j in (k - 1, k + 1) if 0 <= j < count]
        parts[f"m{k:02}"] = {
            "states": ["pos", "vel"],
            "A": [[0, 1], [-2, -damping]],
            "B": [0, 1],
            "Q": [1, 0.1],
            "R": 1,
            "u_min": -0.5,
            "u_max": 0.5,
            "measured": ["pos"] * (k % every == 0),
            "from": {f"m{j:02}": {"A": [[0, 0], [1, 0]]} for j in neighbours},
        } | ({"estimator": {"process_noise": process, "measurement_noise": measurement}} if tuned else {})
    plant = {"process_noise": process, "measurement_noise": measurement, "seed": 3}
    timing = {"sample_time": 0.2, "horizon": 10, "time": "continuous"}
    return timing | {"subsystems": parts, "plant": plant} | tables


class Whole:
    """A project's plant as one exactly discretised system, which keeps its true states."""

    def __init__(self, project, x0=None, seed=0):
        self.parts, self.rng = project["subsystems"], np.random.default_rng(seed)

        def whole(key):
            widths = {j: np.size(p.get(key, ())) // len(p["A"]) for j, p in self.parts.items()}
            return np.block(
                [
                    [
                        np.reshape(
                            (p if i == j else p.get("from", {}).get(j, {})).get(
                                key, np.zeros((len(p["A"]), w))
                            ),
                            (len(p["A"]), w),
                        )
                        for j, w in widths.items()
                    ]
                    for i, p in self.parts.items()
                ]
            )

        self.a, self.b = whole("A"), np.hstack([whole("B"), whole("E")])
        if project["time"] == "continuous":
            system = self.a, self.b, np.eye(len(self.a)), 0 * self.b
            self.a, self.b, *_ = signal.cont2discrete(system, project["sample_time"])
        names = [
            (name, state)
            for name, p in self.parts.items()
            for state in p.get("states") or [f"x{k + 1}" for k in range(len(p["A"]))]
        ]
        self.sensors = {
            name: [names.index((name, s)) for s in p.get("measured", [s for n, s in names if n == name])]
            for name, p in self.parts.items()
        }
        self.c = np.eye(len(self.a))[[k for own in self.sensors.values() for k in own]]
        plant = project.get("plant", {})
        self.noise = plant.get("process_noise", 0), plant.get("measurement_noise", 0)
        start = np.concatenate([np.broadcast_to(p.get("x0", 0.0), len(p["A"])) for p in self.parts.values()])
        self.x, self.first_guess = start if x0 is None else np.array(x0, float), start
        self.states, self.readings, self.drives = [], [], []

    def measure(self):
        seen = self.x + self.noise[1] * self.rng.normal(size=len(self.x))
        self.states.append(self.x)
        self.readings.append(self.c @ seen)
        return {name: seen[own] for name, own in self.sensors.items()}

    def apply(self, inputs, disturbances):
        self.drives.append(np.concatenate([*inputs.values(), *disturbances.values()]))
        self.x = (
            self.a @ self.x + self.b @ self.drives[-1] + self.noise[0] * self.rng.normal(size=len(self.x))
        )

    def central_estimates(self):
        """From the same measurements and inputs."""
        q, r = self.noise[0] ** 2 * np.eye(len(self.a)), self.noise[1] ** 2 * np.eye(len(self.c))
        p = linalg.solve_discrete_are(self.a.T, self.c.T, q, r)
        gain, x, found = p @ self.c.T @ np.linalg.inv(self.c @ p @ self.c.T + r), self.first_guess, []
        for y, drive in zip(self.readings, self.drives, strict=True):
            found.append(x + gain @ (y - self.c @ x))
            x = self.a @ found[-1] + self.b @ drive
        return np.array(found)

    def error(self, estimates, start=0):
        return np.sqrt(np.mean((np.array(self.states) - estimates)[start:] ** 2))


def estimates_of(run):
    return np.hstack(list(run.x_estimate.values()))
