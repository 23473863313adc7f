"""The rows of a project's constraints and costs, as a run gave them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.model._subsystem import Coupling
from netdmpc.runs._recording import Recording


@dataclass(frozen=True)
class Rows:
    """`values` has a row per step. It is NaN where a term is unknown, or all the members are absent."""

    eras: list[tuple[slice, Coupling]]
    values: Floats

    @property
    def table(self) -> Coupling:
        return self.eras[0][1]

    @property
    def labels(self) -> list[str]:
        name = self.table.name
        return [name] if self.table.size == 1 else [f"{name}, {row}" for row in self.table.names_of("")]

    def weight(self, key: str) -> Floats:
        weights = np.empty_like(self.values)
        for steps, table in self.eras:
            weights[steps] = table.weights[key]
        return weights


def acting_inputs(run: Recording, name: str) -> Floats:
    """Each input at the step at which it acts, which with delay compensation is the next."""
    u = run.u[name]
    if not run._project.control.delay_compensation:
        return u
    earlier = np.vstack([run._u_before[name], u])[:-1]
    return np.where((run.status[name] != "")[:, None], earlier, np.nan)


def terms(table: Coupling) -> Iterator[tuple[str, str, Floats]]:
    """The kind of signal, the subsystem and the matrix of each."""
    for kind in "xu":
        for name, matrix in getattr(table, kind).items():
            yield kind, name, matrix


def coupled_rows(run: Recording) -> dict[str, Rows]:
    """By address. A broker's folder has only zeros for the rows of other hosts, so those are left out."""
    stretches, found = list(run._eras()), {}
    for k, table in enumerate(run._project.couplings):
        if all(run._project.subsystems[name].remote for name in table.members) and not any(
            matrix.any() for _, _, matrix in terms(table)
        ):
            continue
        eras: list[tuple[slice, Coupling]] = []
        for steps, project in stretches:
            start = eras.pop()[0].start if eras and eras[-1][1] is project.couplings[k] else steps.start
            eras.append((slice(start, steps.stop), project.couplings[k]))
        found[table.address] = Rows(eras, _values(run, eras))
    return found


def _values(run: Recording, eras: list[tuple[slice, Coupling]]) -> Floats:
    first = eras[0][1]
    values = np.zeros((len(run.time), first.size))
    for kind, name, _ in terms(first):
        signal = run.x[name] if kind == "x" else acting_inputs(run, name)
        if kind == "x":
            signal = np.where(np.isfinite(signal), signal, run.x_estimate[name])
        signal = np.where((run.status[name] != "")[:, None], signal, 0.0)
        signal[run._unheard[name]] = np.nan
        known = np.isfinite(signal)
        for steps, table in eras:
            matrix = getattr(table, kind)[name]
            with np.errstate(all="ignore"):
                term = np.where(known[steps], signal[steps], 0.0) @ matrix.T
                values[steps] += np.where(~known[steps] @ (matrix.T != 0), np.nan, term)
    values[np.all([run.status[name] == "" for name in first.members], axis=0)] = np.nan
    return values
