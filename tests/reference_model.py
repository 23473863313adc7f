"""A project's dynamics, straight from its tables. It shares no code with the package.

The whole network is one dense model here, and a transfer function is a sum of step responses.
"""

import math
from collections import defaultdict

import numpy as np
from scipy import linalg, signal

NODES = np.array([3 - math.sqrt(3), 3 + math.sqrt(3)]) / 6
# Butcher's tableau of two-stage Gauss, with the row for the step's end first.
TABLEAU = np.array([[6, 6], [3, 3 - 2 * math.sqrt(3)], [3 + 2 * math.sqrt(3), 3]]) / 12


def vector(value, size):
    return np.broadcast_to(np.asarray(value, float), (size,))


def series(value, size, length, start=0):
    rows = np.asarray(value, float)
    rows = rows if rows.ndim == 2 else vector(rows, size)[None]
    return rows[np.minimum(start + np.arange(length), len(rows) - 1)]


def count(part, signals):
    key, axis = {"states": ("A", 0), "inputs": ("B", 1), "disturbances": ("E", 1), "outputs": ("C", 0)}[
        signals
    ]
    return np.shape(part[key])[axis] if key in part else len(part.get(signals, ()))


def names(part, signals):
    prefix = {"states": "x", "inputs": "u", "disturbances": "d", "outputs": "y"}[signals]
    return list(part.get(signals) or [f"{prefix}{k + 1}" for k in range(count(part, signals))])


def flow(a, seconds):
    """The transition over this time, and the response to a constant forcing."""
    eye = np.eye(len(a))
    return signal.cont2discrete((a, eye, eye, 0 * eye), seconds)[:2] if seconds > 0 else (eye, 0 * eye)


def step_response(entry, seconds, seen):
    """`seen` says whether a sample shows a step that arrives at its very instant."""
    num, den = entry.get("num", [entry.get("gain")]), entry.get("den", [entry.get("time_constant", 0), 1])
    a, b, c, d = signal.tf2ss(num, np.trim_zeros(np.array(den, float), "f"))
    joined = np.block([[a, b], [np.zeros((1, len(a) + 1))]])
    later = seconds > (-1e-9 if seen else 1e-9) * seconds.max()
    times, back = np.unique(seconds * later, return_inverse=True)
    values = (c @ linalg.expm(joined * times[:, None, None])[:, :-1, -1:] + d).ravel()
    return values[back].reshape(seconds.shape) * later


class Model:
    """In deviations, x(t + 1) = transition·x(t) + Σ drives[lag]·w(t − lag).

    x stacks the subsystems' states. w stacks each one's inputs and then its disturbances.
    """

    def __init__(self, project):
        self.project, self.seconds = project, project["sample_time"]
        self.parts = parts = {j: p for j, p in project["subsystems"].items() if p.get("connected", True)}
        self.x, self.u, self.d, n, width = {}, {}, {}, 0, 0
        for name, part in parts.items():
            self.x[name] = slice(n, n := n + count(part, "states"))
            self.u[name] = slice(width, width := width + count(part, "inputs"))
            self.d[name] = slice(width, width := width + count(part, "disturbances"))
        self.x_op, self.w_op, self.delays = np.zeros(n), np.zeros(width), np.zeros(width)
        for name, part in parts.items():
            self.x_op[self.x[name]], self.w_op[self.u[name]] = part.get("x_op", 0), part.get("u_op", 0)
            self.delays[self.u[name]] = part.get("input_delay", 0)

        # The states at the step's end and, with collocation, at the two nodes.
        self._instants = [1.0, *NODES] if project.get("discretisation") == "collocation" else [1.0]
        shape = len(self._instants), n
        self._among, self._start = np.zeros(shape + shape), np.zeros((*shape, n))
        self._drives = defaultdict(lambda: np.zeros((*shape, width)))
        for name in parts:
            if "A" in parts[name]:
                self._add(name)
        ends = np.eye(n)
        if len(self._instants) > 1:
            ends = np.linalg.inv(np.eye(3 * n) - self._among.reshape(3 * n, 3 * n))[:n]
        self.transition = ends @ self._start.reshape(ends.shape[1], n)
        self.drives = {lag: ends @ b.reshape(ends.shape[1], width) for lag, b in self._drives.items()}

    def links(self, name):
        return {j: link for j, link in self.parts[name].get("from", {}).items() if j in self.parts}

    def own(self, name, key):
        added = (np.array(link.get(f"{key}_self", 0)) for link in self.links(name).values())
        return np.array(self.parts[name].get(key, 0), float) + sum(added)

    def _add(self, name):
        a, at, links, h = self.own(name, "A"), self.x[name], self.links(name), self.seconds
        eye, pulls = np.eye(len(a)), {j: np.array(k["A"]) for j, k in links.items() if np.any(k.get("A", 0))}
        collocated = len(self._instants) > 1 and pulls

        def forced(begin, end):
            """The response at each instant to a forcing that lasts over this part of the step."""
            if self.project["time"] == "discrete":
                return (end - begin) * eye[None]
            if collocated:
                line = (end - begin) * (1 + 6 * (begin + end - 1) * (NODES - 0.5))
                return h * (TABLEAU @ line)[:, None, None] * eye
            return np.array([flow(a, h * (t - begin))[1] - flow(a, h * (t - end))[1] for t in self._instants])

        if collocated:
            self._start[:, at, at] = eye
            for other, block in {**pulls, name: a}.items():
                self._among[:, at, 1:, self.x[other]] = h * np.einsum("ij,kl->ikjl", TABLEAU, block)
        else:
            discrete = self.project["time"] == "discrete"
            self._start[:, at, at] = [a if discrete else flow(a, h * t)[0] for t in self._instants]
            for other, block in pulls.items():
                self._start[:, at, self.x[other]] = forced(0, 1) @ block
        for other, link in {**links, name: self.parts[name]}.items():
            for key, span in (("B", self.u[other]), ("E", self.d[other])):
                for k, column in enumerate(np.array(link.get(key, [])).T, span.start):
                    lag, share = divmod(round(self.delays[k] / h, 12), 1)
                    self._drives[int(lag)][:, at, k] += forced(share, 1) @ column
                    if share:
                        self._drives[int(lag) + 1][:, at, k] += forced(0, share) @ column

    def readout(self, name):
        """y_op, and the matrix on the stacked states."""
        part = self.parts[name]
        c = np.zeros((count(part, "outputs"), len(self.x_op)))
        c[:, self.x[name]] = self.own(name, "C")
        for other, link in self.links(name).items():
            c[:, self.x[other]] = link.get("C", 0)
        return vector(part.get("y_op", c @ self.x_op), len(c)), c

    def responses(self, name, steps):
        """For each transfer function: the output, the entry of w, and the matrix from that at the steps
        −1…steps − 1 to the output at 1…steps. Step −1 stands for all time before. It starts at rest.
        """
        part = self.parts[name]
        for entry in part.get("transfer", ()):
            other = entry.get("from", name)
            if other in self.parts:
                signals = names(self.parts[other], "inputs") + names(self.parts[other], "disturbances")
                k = self.u[other].start + signals.index(entry["input"])
                delay, times = entry.get("delay", 0) + self.delays[k], self.seconds * np.arange(steps + 1)
                # A sample is taken before that step's input is applied.
                since = step_response(entry, times[1:, None] - np.r_[0, times + delay], seen=delay > 0)
                yield part["outputs"].index(entry["output"]), k, -np.diff(since, axis=1)
