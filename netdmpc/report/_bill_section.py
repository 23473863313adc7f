"""The bill, with the figures that explain it."""

import math

from netdmpc.report._markup import rest, table, tiles
from netdmpc.report._time_axis import TimeAxis
from netdmpc.runs._assessment import Assessment
from netdmpc.runs._bill import demand_charges, purchases, totals
from netdmpc.runs._recording import Recording

MOST_ITEMS = 20


def _amount(value: float) -> str:
    # A peak that rests on its target leaves a charge of rounding errors.
    return f"{value:,.2f}" if abs(value) >= 1 else _price(round(value, 9) + 0.0)


def _price(value: float) -> str:
    return f"{value:.4g}" if math.isfinite(value) else "–"


def bill_section(run: Recording, found: Assessment) -> str:
    bought, charges = (
        sorted(purchases(run, found.rows), key=lambda item: -abs(item.amount)),
        sorted(demand_charges(run, found.rows), key=lambda item: -item.amount),
    )
    if not bought and not charges:
        return ""
    bill, time = totals(bought, charges), TimeAxis(run)
    figures = {"total": _amount(bill["total"])}
    if bought and charges:
        figures |= {"energy": _amount(bill["energy"]), "demand charge": _amount(bill["demand_charge"])}
    if bought:
        figures |= {f"mean price {key}": _price(bill[f"mean_price_{key}"]) for key in ("paid", "offered")}
    partial = any(part.remote for part in run._project.subsystems.values())
    return "".join(
        [
            "<h2>Bill</h2>",
            "<p>It lacks the prices that only other hosts know.</p>" * partial,
            tiles(figures),
            table(
                ("Energy", "Sum over the steps", "Mean price paid", "Mean price offered", "Amount"),
                [
                    (p.label, _amount(p.quantity), _price(p.paid), _price(p.offered), _amount(p.amount))
                    for p in bought[:MOST_ITEMS]
                ],
            ),
            rest(len(bought) - MOST_ITEMS, "priced signal"),
            table(
                ("Demand charge", "Peak", "At", "Free up to", "Rate", "Amount"),
                [
                    (
                        c.label,
                        _amount(c.value),
                        time.label(c.step),
                        *map(_amount, (c.target, c.rate, c.amount)),
                    )
                    for c in charges[:MOST_ITEMS]
                ],
            ),
            rest(len(charges) - MOST_ITEMS, "demand charge"),
        ]
    )
