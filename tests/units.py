"""The same project in other units, and about an operating point far from zero."""

import copy

import numpy as np

from tests.reference import weight
from tests.reference_model import Model, count, names

SIGNALS = {"x": "states", "u": "inputs", "y": "outputs"}
ABSOLUTE = {
    "x": ("x0", "x_op", "x_ref", "x_min", "x_max"),
    "u": ("u_prev", "u_op", "u_ref", "u_min", "u_max"),
    "y": ("y_op", "y_ref", "y_min", "y_max"),
}
WEIGHTS = {"Q": "x", "R": "u", "R_du": "u", "Qy": "y"}
# The signals of a matrix's rows, and of its columns.
MATRICES = {"A": "xx", "B": "xu", "C": "yx", "A_self": "xx", "C_self": "yx"}


class Units:
    """A signal is gain·(its plain value + shift). The gains span `decades` each way, as does the cost's."""

    def __init__(self, plain, rng, decades, offset):
        self._draw = lambda size: 10 ** rng.uniform(-decades, decades, size)
        self.money, self._gain, self._shift = self._draw(None), {}, {}
        for name, part in plain["subsystems"].items():
            for kind, signals in SIGNALS.items():
                self._gain[kind, name] = self._draw(count(part, signals))
                self._shift[kind, name] = offset * rng.normal(size=count(part, signals))
        self.project, model = copy.deepcopy(plain), Model(plain)
        for name, part in self.project["subsystems"].items():
            if count(part, "outputs"):
                part["y_op"] = model.readout(name)[0]
            self._signals(name, part)
            self._dynamics(name, part)
        for kind in ("constraints", "costs"):
            for table in self.project.get(kind, {}).values():
                self._rows(table)

    def of(self, kind, plain):
        return {j: self._gain[kind, j] * (value + self._shift[kind, j]) for j, value in plain.items()}

    def plain(self, kind, values):
        return {j: value / self._gain[kind, j] - self._shift[kind, j] for j, value in values.items()}

    def _penalty(self, table, gain):
        for key, power in (("linear", 1), ("l1", 1), ("price", 1), ("peak", 1), ("quadratic", 2), ("l2", 2)):
            if key in table:
                table[key] = self.money * np.asarray(table[key]) / gain**power

    def _signals(self, name, part):
        for kind, keys in ABSOLUTE.items():
            if count(part, SIGNALS[kind]):
                part.setdefault(f"{kind}_op", 0.0)
                part |= {key: self.of(kind, {name: part[key]})[name] for key in keys if key in part}
                self._penalty(part.get(f"{kind}_soft", {}), self._gain[kind, name])
        for key, kind in WEIGHTS.items():
            if key in part:
                gain = self._gain[kind, name]
                part[key] = self.money * weight(part[key], len(gain)) / np.outer(gain, gain)
        gain = self._gain["u", name]
        part |= {key: part[key] * gain for key in ("du_min", "du_max") if key in part}
        part |= {key: self.money * part[key] / gain for key in ("u_price",) if key in part}

    def _dynamics(self, name, part):
        for other, link in {**part.get("from", {}), name: part}.items():
            for key in link.keys() & MATRICES.keys():
                (rows, columns), source = MATRICES[key], name if key.endswith("self") else other
                link[key] = self._gain[rows, name][:, None] * link[key] / self._gain[columns, source]
            if "E" in link:
                link["E"] = self._gain["x", name][:, None] * link["E"]
        for entry in part.get("transfer", ()):
            source = entry.get("from", name)
            inputs = dict(
                zip(names(self.project["subsystems"][source], "inputs"), self._gain["u", source], strict=True)
            )
            factor = self._gain["y", name][part["outputs"].index(entry["output"])] / inputs.get(
                entry["input"], 1
            )
            entry |= {
                key: (factor * np.array(entry[key])).tolist() for key in ("gain", "num") if key in entry
            }

    def _rows(self, table):
        terms = [(kind, j, matrix) for kind in "xu" for j, matrix in table.get(kind, {}).items()]
        gain, shift = self._draw(len(terms[0][2])), sum(c @ self._shift[kind, j] for kind, j, c in terms)
        for kind, j, matrix in terms:
            table[kind][j] = gain[:, None] * matrix / self._gain[kind, j]
        if "min" not in table:
            table.setdefault("target", 0.0)
        table |= {key: gain * (table[key] + shift) for key in ("min", "max", "target") if key in table}
        self._penalty(table, gain)
        self._penalty(table.get("soft", {}), gain)
