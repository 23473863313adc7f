"""Where the gateways hand in their records: a desk for each, and the run folder that they share."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from netdmpc.model._project import Project
from netdmpc.net._codec import Malformed, unpack
from netdmpc.net._messages import Record, gateway_name
from netdmpc.runs._recorder import Recorder
from netdmpc.runs._state import Shared
from netdmpc.runs._totals import together

SUMMING_SECONDS = 0.25


@dataclass
class Desk:
    recorder: Recorder
    # The last step that its gateway may forget.
    acknowledged: int
    last: Record | None = None

    def take(self, body: Any) -> Record | None:
        """The record, unless it is repeated or out of turn."""
        match body:
            case [int(oldest), bytes(packed)]:
                record = Record.read(unpack(packed))
            case _:
                raise Malformed("not a record")
        # A later step waits for the one before it to be sent again, unless that is gone for good.
        before = record.step - 1 if record.previous is None else record.previous
        recorded = self.recorder.recorded
        if recorded < record.step == record.checkpoint.step and (before <= recorded or record.step == oldest):
            self.recorder.add(record)
            self.last = record
            return record
        return None


class Desks:
    """`top` has the project and the broker's own events, and without sites the records too."""

    def __init__(self, folder: Path, project: Project, overwrite: bool) -> None:
        with ExitStack() as undo:
            self.top = Recorder(folder, project, overwrite, resume=True)
            undo.callback(self.top.close, "interrupted")
            self._sites: list[Recorder] = []
            for site in project.sites:
                self._sites.append(Recorder(folder, project, site=site, follows=self.top.follows))
                undo.callback(self._sites[-1].close, "interrupted")
            undo.pop_all()
        self.by_gateway = {
            gateway_name(recorder.site): Desk(recorder, recorder.recorded)
            for recorder in self._sites or [self.top]
        }
        if self.shared.origin is None:
            # The top folder's state may have been lost.
            origins = (site.checkpoint.origin for site in self._sites if site.checkpoint)
            self.shared.origin = next((origin for origin in origins if origin is not None), None)
        self._origin_saved: Callable[[], bool] = lambda: True
        self._summed = 0.0
        self._sum_up()

    @property
    def shared(self) -> Shared:
        return self.top.state.shared

    @property
    def step(self) -> int:
        """The newest of any gateway."""
        return max(desk.recorder.recorded for desk in self.by_gateway.values())

    @property
    def error(self) -> str | None:
        return next((recorder.error for recorder in (self.top, *self._sites) if recorder.error), None)

    @property
    def origin(self) -> float | None:
        """Only once it is synced, or a restart could give the sites two of them."""
        return self.shared.origin if self._origin_saved() else None

    def propose_origin(self, origin: float) -> None:
        if self.shared.origin is None:
            self.shared.origin = origin
            self._origin_saved = self.top.save()

    def of(self, subsystem: str) -> Desk:
        return self.by_gateway[gateway_name(self.top.project.site_of.get(subsystem))]

    def note(self, event: str, **details: Any) -> None:
        self.top.note(event, step=self.step + 1, **details)

    def summary(self) -> dict[str, Any]:
        self._sum_up()
        return self.top.summary()

    def flush(self, now: float) -> list[str]:
        """The gateways with further steps that are synced, or are being held for a failing disk."""
        if now - self._summed > SUMMING_SECONDS:
            self._summed = now
            self._sum_up()
        for recorder in (self.top, *self._sites):
            recorder.flush_if_due(now)
        moved = []
        for gateway, desk in self.by_gateway.items():
            if (secured := desk.recorder.secured) > desk.acknowledged:
                desk.acknowledged = secured
                moved.append(gateway)
        return moved

    def close(self, state: str) -> None:
        self._sum_up()
        if state != "interrupted":
            # Whoever starts the broker again wants all sites to go on.
            self.shared.stop, self.shared.ended = None, {}
        with ExitStack() as stack:
            # The top is closed last, since its state says that all files are complete.
            for recorder in (self.top, *self._sites):
                stack.callback(recorder.close, state)

    def _sum_up(self) -> None:
        if self._sites:
            self.top.state.totals = together([site.state.totals for site in self._sites])
            self.shared.reached = self.step
