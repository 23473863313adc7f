"""What a run's prices and demand charges come to."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.model._project import Project
from netdmpc.runs._recording import Recording
from netdmpc.runs._rows import Rows, acting_inputs


@dataclass(frozen=True)
class Purchase:
    """A signal that has a price. `offered` is that price's mean over the steps."""

    label: str
    quantity: float
    offered: float
    amount: float

    @property
    def paid(self) -> float:
        return self.amount / self.quantity if self.quantity else math.nan


@dataclass(frozen=True)
class DemandCharge:
    """A row at the step that sets its charge."""

    label: str
    step: int
    value: float
    target: float
    rate: float

    @property
    def amount(self) -> float:
        return self.rate * max(self.value - self.target, 0.0)


def is_priced(project: Project) -> bool:
    """Whether it has or sets a price or a demand charge."""
    tables: list[Mapping[str, Any]] = [part.signals for part in project.subsystems.values()]
    tables += [{**rows.signals, **rows.weights} for rows in project.couplings]
    tables += [event.values for event in project.events]
    found = (table[key] for table in tables for key in ("price", "u_price", "peak") if key in table)
    return any(getattr(value, "rows", value).any() for value in found)


def purchases(run: Recording, rows: Mapping[str, Rows]) -> Iterator[Purchase]:
    for address, found in rows.items():
        if found.table.table == "costs":
            yield from _bought(found.labels, found.values, run.setting(address, "price"))
    for name, part in run._project.subsystems.items():
        labels = [f"{name}: {signal}" for signal in part.inputs]
        yield from _bought(labels, acting_inputs(run, name), run.setting(name, "u_price"))


def _bought(labels: Sequence[str], values: Floats, prices: Floats) -> Iterator[Purchase]:
    for label, value, price in zip(labels, values.T, prices.T, strict=True):
        known = np.isfinite(value)
        if price[known].any():
            value, price = value[known], price[known]
            yield Purchase(label, float(value.sum()), float(price.mean()), float(price @ value))


def demand_charges(run: Recording, rows: Mapping[str, Rows]) -> Iterator[DemandCharge]:
    for address, found in rows.items():
        if found.table.table != "costs":
            continue
        columns = found.values.T, run.setting(address, "target").T, found.weight("peak").T
        for label, value, target, rate in zip(found.labels, *columns, strict=True):
            if len(charged := np.flatnonzero(np.isfinite(value) & (rate > 0))):
                row = int(charged[np.argmax(rate[charged] * (value - target)[charged])])
                yield DemandCharge(
                    label, int(run.steps[row]), *(float(v[row]) for v in (value, target, rate))
                )


def totals(bought: Sequence[Purchase], charges: Sequence[DemandCharge]) -> dict[str, float]:
    energy, demand = (math.fsum(item.amount for item in items) for items in (bought, charges))
    quantity = math.fsum(item.quantity for item in bought) or math.nan
    return {
        "energy": energy,
        "demand_charge": demand,
        "total": energy + demand,
        "mean_price_paid": energy / quantity,
        # What the same quantities would have cost, had each been bought evenly over the run.
        "mean_price_offered": math.fsum(item.offered * item.quantity for item in bought) / quantity,
    }
