"""A run as users hold it: its arrays, and pictures of them."""

import os
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

from netdmpc._files import replace_file
from netdmpc.project._network import Network
from netdmpc.report._page import page
from netdmpc.report._signals_figure import MOST_TOGETHER, signals_figure
from netdmpc.runs._bill import demand_charges, purchases, totals
from netdmpc.runs._reading import read_folder
from netdmpc.runs._recording import Recording
from netdmpc.runs._rows import coupled_rows
from netdmpc.runs._window import Moment, Window


class Run(Recording):
    """A closed loop's record. Arrays have a row per step, and NaN where a subsystem was absent.

    `x`, `y`, `u`, `measured`, `x_estimate`, `y_estimate`, `status`, `iterations`, `exchanges`, `residual`,
    `latency_ms` and `exchanges_after` (the measurement) are dictionaries of arrays by subsystem. `x` and `y`
    are as measured where there is a sensor, and else as estimated. `time` is in seconds; `events` and
    `summary` are as in the run folder. `steps` has each row's step, and `stamps` its date in UTC, or is None
    for a run without dates.
    """

    @property
    def bill(self) -> dict[str, float]:
        """`energy`, `demand_charge`, their `total`, `mean_price_paid` and `mean_price_offered`."""
        rows = coupled_rows(self)
        return totals(list(purchases(self, rows)), list(demand_charges(self, rows)))

    def plot(self, subsystems: str | Sequence[str] | None = None) -> Any:
        """A plotly figure of the signals against bounds and targets; by default of the first six."""
        from plotly.graph_objects import Figure

        chosen = [subsystems] if isinstance(subsystems, str) else subsystems or list(self.x)[:MOST_TOGETHER]
        return Figure(signals_figure(self, [self._project.subsystem(name).name for name in chosen]))

    def write_report(self, path: str | os.PathLike[str]) -> None:
        """Write the report as one HTML file that needs no network."""
        replace_file(Path(path), page(self).encode())

    def __repr__(self) -> str:
        return f"<Run of {len(self.time)} steps and {len(self.x)} subsystems, {self.state}>"


def load_run(
    folder: str | os.PathLike[str],
    network: Network | None = None,
    *,
    since: Moment | None = None,
    until: Moment | None = None,
    last: int | str | timedelta | None = None,
) -> Run:
    """Read a run folder, also one that is still being written or was cut short.

    `network` supplies the models that a deployed broker did not have. `since` and `until`, which is
    left out, are each a step, a duration from step 0 such as "36h", or a date. `last` is a number of steps
    or a duration.
    """
    return read_folder(Run, Path(folder), network._project if network else None, Window(since, until, last))
