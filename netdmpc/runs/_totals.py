"""A run's summary, counted as it goes."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from netdmpc.net._messages import Record
from netdmpc.project._writer import plain


@dataclass
class Totals:
    sums: Counter[str] = field(default_factory=Counter)
    statuses: Counter[str] = field(default_factory=Counter)

    def count(self, record: Record) -> None:
        rows, sums = record.rows.values(), self.sums
        self.statuses.update(row.status for row in rows)
        worst: dict[str, Any] = {
            key: max((value for row in rows if not math.isnan(value := getattr(row, key))), default=0)
            for key in ("iterations", "exchanges", "latency_ms")
        }
        solved = all(row.status == "solved" for row in rows)
        sums.update(worst | {"steps": 1, "solved_steps": int(solved), "cost": record.cost})
        for key in ("iterations", "latency_ms"):
            sums[f"max_{key}"] = max(sums[f"max_{key}"], worst[key])

    def summary(self) -> dict[str, Any]:
        sums, steps = self.sums, max(self.sums["steps"], 1)
        counts = {
            "steps": sums["steps"],
            "solved_steps": sums["solved_steps"],
            "statuses": dict(self.statuses),
        }
        means = {
            f"mean_{key}": sums[key] / steps for key in ("cost", "iterations", "exchanges", "latency_ms")
        }
        rest = {key: sums[key] for key in ("max_iterations", "max_latency_ms", "unrecorded_steps")}
        summary: dict[str, Any] = plain(counts | means | rest, for_json=True)
        return summary
