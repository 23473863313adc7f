"""A run's summary, counted as it goes."""

import math
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

from netdmpc.net._messages import Record
from netdmpc.project._writer import plain

# Older spells are forgotten, so that the state stays small however often a site has trouble.
MOST_SPELLS = 500
WORST = ("iterations", "exchanges", "latency_ms")
# The first step of each, and the one after its last.
Spells = list[list[int]]


@dataclass
class Totals:
    sums: Counter[str] = field(default_factory=Counter)
    statuses: Counter[str] = field(default_factory=Counter)
    # A site's `recorded` and `unsolved` steps, so that a step that several sites have counts once.
    spells: dict[str, Spells] = field(default_factory=dict)

    def count(self, record: Record, at_site: bool = False) -> None:
        rows, sums = record.rows.values(), self.sums
        self.statuses.update(row.status for row in rows)
        worst: dict[str, Any] = {
            key: max((value for row in rows if not math.isnan(value := getattr(row, key))), default=0)
            for key in WORST
        }
        solved = all(row.status == "solved" for row in rows)
        sums.update(worst | {"steps": 1, "solved_steps": int(solved), "cost": record.cost})
        for key in ("iterations", "latency_ms"):
            sums[f"max_{key}"] = max(sums[f"max_{key}"], worst[key])
        for kind in ("recorded", "unsolved")[: 2 - solved] if at_site else ():
            spells = self.spells.setdefault(kind, [])
            if spells and spells[-1][1] == record.step:
                spells[-1][1] += 1
            else:
                spells.append([record.step, record.step + 1])
                del spells[:-MOST_SPELLS]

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


def _covered(sites: Iterable[Totals], kind: str) -> int:
    count = reached = 0
    for first, end in sorted(spell for site in sites for spell in site.spells.get(kind, ())):
        count += max(end - max(first, reached), 0)
        reached = max(reached, end)
    return count


def together(sites: Collection[Totals]) -> Totals:
    """A step counts if any site has it, and is solved if all that have it solved it."""
    steps = max(_covered(sites, "recorded"), *(site.sums["steps"] for site in sites))
    forgotten = sum(s.sums["steps"] - s.sums["solved_steps"] - _covered([s], "unsolved") for s in sites)
    sums: dict[str, Any] = {
        "steps": steps,
        "solved_steps": max(steps - _covered(sites, "unsolved") - forgotten, 0),
        "cost": sum(site.sums["cost"] for site in sites),
    }
    for key in WORST:
        sums[key] = steps * max(site.sums[key] / max(site.sums["steps"], 1) for site in sites)
    for key in ("max_iterations", "max_latency_ms", "unrecorded_steps"):
        sums[key] = max(site.sums[key] for site in sites)
    return Totals(Counter(sums), sum((site.statuses for site in sites), Counter[str]()))
