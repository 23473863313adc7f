import netdmpc
from benchmarks.frameworks.plant import COUNT, DAMPER, HORIZON, MOST_FORCE, SAMPLE_TIME, SPRING


class Control:
    def __init__(self):
        h = SAMPLE_TIME
        mass = {"A": [[1, h], [-2 * h * SPRING, 1 - h * DAMPER]], "B": [0, h], "Q": 1, "Qf": 0, "R": 1}
        mass |= {"u_min": -MOST_FORCE, "u_max": MOST_FORCE}
        spring = {"A": [[0, 0], [h * SPRING, 0]]}
        masses = {
            f"m{i}": mass | {"from": {f"m{j}": spring for j in (i - 1, i + 1) if 0 <= j < COUNT}}
            for i in range(COUNT)
        }
        project = {"sample_time": h, "horizon": HORIZON, "time": "discrete", "subsystems": masses}
        self.network = netdmpc.Network.from_dict(project)
        self.controller = netdmpc.Controller(self.network)

    def step(self, x):
        result = self.controller.step({f"m{i}": x[i] for i in range(COUNT)})
        return [result.u[f"m{i}"][0] for i in range(COUNT)]
