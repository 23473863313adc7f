"""Turning a run's steps and events into the run folder, as the run goes."""

import fcntl
import logging
import math
import os
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any

from netdmpc._errors import InputError
from netdmpc._files import replace_file
from netdmpc.model._calendar import zone_of
from netdmpc.model._project import Project
from netdmpc.net._codec import Malformed
from netdmpc.net._messages import Checkpoint, Command, Record
from netdmpc.project._writer import plain
from netdmpc.runs import _format as names
from netdmpc.runs._description import description_of, encoded, identity, now
from netdmpc.runs._disk import Batch, Disk
from netdmpc.runs._format import cell
from netdmpc.runs._lines import event_line
from netdmpc.runs._opening import Start, open_folder, open_site
from netdmpc.runs._segments import segment_path, sizes

log = logging.getLogger("netdmpc")
# While the disk is full, this much waits in memory; later steps are then left out.
MAX_UNWRITTEN_BYTES = 256 * 2**20
# Writing costs as much as several exchanges, so quick steps are written some at a time.
FLUSH_SECONDS = 0.1
# run.json holds the project, so the larger that is, the more rarely its summary is renewed.
DESCRIBED_BYTES_PER_SECOND = 100_000
# Pruning takes whole segments, so none may be a large share of what is kept.
LEAST_SEGMENTS = 4


class Recorder:
    """With `resume`, an unfinished run in `folder` is continued, or put aside if it is another project's.

    With `site`, it takes that site's records, in a folder within that of a run that is open and `follows`
    an earlier one or none. Only opening and closing wait for the disk.
    """

    def __init__(
        self,
        folder: Path,
        project: Project,
        overwrite: bool = False,
        resume: bool = False,
        *,
        site: str | None = None,
        follows: str | None = None,
    ) -> None:
        top, folder = folder, folder if site is None else names.site_folder(folder, site)
        self.folder, self.project, self.site = folder, project, site
        # Its part of the room on the disk and in memory.
        self._share = 1.0 if site is None else len(project.sites[site].subsystems) / len(project.subsystems)
        self._description = description_of(project)
        self._lines = {name: bytearray() for name in names.HEADERS}
        self._labels: dict[str, tuple[list[str], list[str]]] = {}
        self._changed, self._flushed, self._describe_at = True, -math.inf, math.inf
        self._described_rows = 0
        self.error: str | None = None
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(folder, os.O_RDONLY)
        except OSError as error:
            raise InputError(f"{folder}: cannot be a run folder: {error.strerror}") from None
        try:
            if site is None:
                self._open(lambda: open_folder(folder, project, self._description, overwrite, resume))
            else:
                self._open(lambda: open_site(top, site, project, self._description, follows))
        except BaseException:
            os.close(self._lock)
            raise

    @property
    def checkpoint(self) -> Checkpoint | None:
        return self.state.checkpoint

    @property
    def follows(self) -> str | None:
        return self._description.get("follows")

    @property
    def recorded(self) -> int:
        return -1 if self.checkpoint is None else self.checkpoint.step

    @property
    def secured(self) -> int:
        """The last step that is synced, or is being held for a failing disk."""
        return self.recorded if self.error else self._disk.written

    def note(self, event: str, **details: Any) -> None:
        self._add_event({"step": self.state.step + 1, "event": event, **details})

    def add(self, record: Record) -> None:
        """Raises `Malformed`, and changes nothing, if the record does not fit the project."""
        tables, state = self._tables(record), self.state
        if self._segment_is_full(record.step):
            self._rotate(record.step)
        if record.previous is not None and record.previous < record.step - 1:
            self._outgrow_first_format()
        for event in record.events:
            self._add_event(event)
        if self._has_room():
            for file, lines in tables.items():
                self._append(file, "".join(lines).encode())
        else:
            state.totals.sums["unrecorded_steps"] += 1
        state.checkpoint, self._changed = record.checkpoint, True
        state.pending = [(due, command) for due, command in state.pending if due > record.step]
        state.totals.count(record, self.site is not None)

    def hold(self, step: int, command: Command) -> Callable[[], bool]:
        """Keep a command until its step is recorded, in case the gateway restarts before that.

        The result tells whether it is synced yet, or is being held for a failing disk.
        """
        if step > self.recorded:
            self.state.pending.append((step, command))
            self.flush()
        return self._synced()

    def save(self) -> Callable[[], bool]:
        """Write `state` now. The result is as that of `hold`."""
        self.flush()
        return self._synced()

    def _synced(self) -> Callable[[], bool]:
        number = self._disk.given
        return lambda: self._disk.done >= number or bool(self.error)

    def add_addition(self, addition: dict[str, Any], project: Project) -> None:
        self.state.additions.append(addition)
        self.project = project
        self.note("added", subsystem=addition["name"], addition=plain(addition, for_json=True))

    def summary(self) -> dict[str, Any]:
        return self.state.totals.summary()

    def flush_if_due(self, now: float) -> None:
        if now - self._flushed < FLUSH_SECONDS:
            return
        self._hear_disk()
        if self._describe_at == math.inf:
            self._describe_at = now
        if now >= self._describe_at and self._described_rows != self._rows():
            text = self._described("running")
            self._describe_at = now + max(1.0, len(text) / DESCRIBED_BYTES_PER_SECOND)
            self._flushed = now
            self.flush({names.RUN: text})
        elif self._changed:
            self._flushed = now
            self.flush()

    def flush(
        self, descriptions: dict[str, bytes] | None = None, keep: tuple[float, float] | None = None
    ) -> None:
        """Hand what waits to the disk's thread."""
        state, lines = self.state, self._lines
        self._lines, self._changed = {name: bytearray() for name in names.HEADERS}, False
        self._disk.submit(
            Batch(state.segment, self.recorded, lines, state.packed(), descriptions or {}, keep)
        )

    def close(self, state: str) -> None:
        """`state` is finished, stopped or interrupted. Only a finished run cannot be continued."""
        try:
            self.flush()
            self._disk.settle()
            self._hear_disk()
            # Last, since whoever sees this state takes the files to be complete.
            self._describe(state)
            self._disk.settle()
            self.error = self._disk.error
        finally:
            self._disk.close()
            os.close(self._lock)

    def _open(self, prepare: Callable[[], Start]) -> None:
        folder = self.folder
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder}: another process is recording there") from None
        try:
            start = prepare()
            self.state, self._standing = start.state, start.standing
            self.state.project = identity(self._description["project"])
            self._description |= start.description
            self._segment_bytes = sum(sizes(segment_path(folder, self.state.segment)).values())
            # Here, so that a folder that cannot be written is an error at the start.
            replace_file(folder / names.RUN, self._described("running"))
        except OSError as error:
            raise InputError(f"{error.filename or folder}: cannot be written: {error.strerror}") from None
        self._segment_began: int | None = self.state.segment if self.checkpoint else None
        self._disk = Disk(folder, self.recorded)
        if start.begins:
            self._write_standing()
        for event, details in start.notes:
            self.note(event, **details)
            if "detail" in details:
                log.warning("%s: %s", folder, details["detail"])
        self._describe("running")

    def _rows(self) -> int:
        """Grows with each record, also with a site's late one for a step that is counted already."""
        return self.state.totals.sums["steps"] + self.state.totals.statuses.total()

    def _described(self, state: str) -> bytes:
        self._described_rows = self._rows()
        return encoded(self._description | {"state": state, "summary": self.summary()})

    def _describe(self, state: str) -> None:
        self.flush(dict.fromkeys(names.copies(names.RUN), self._described(state)))

    def _outgrow_first_format(self) -> None:
        if self._description["format"] == 1:
            self._description["format"] = names.FORMAT
            self._describe("running")

    def _hear_disk(self) -> None:
        error = self._disk.error
        if error and not self.error:
            log.error("cannot write to %s: %s; keeping the records in memory", self.folder, error)
            self.note("disk_failed", detail=error)
        elif self.error and not error:
            self.note("disk_recovered")
        self.error = error
        while self._disk.pruned:
            detail = "steps {} to {} were deleted, as [record] asks".format(*self._disk.pruned.popleft())
            log.warning("%s: %s", self.folder, detail)
            self.note("pruned", detail=detail)

    def _limits(self) -> tuple[float, float, float]:
        """The bytes of a segment, and the bytes and steps to keep."""
        settings = self.project.record
        keep_mb = self._share * settings.keep_mb
        return (
            1e6 * min(settings.segment_mb, keep_mb / LEAST_SEGMENTS),
            1e6 * keep_mb,
            (settings.keep_days or math.inf) * 86400 / self.project.sample_time,
        )

    def _segment_is_full(self, step: int) -> bool:
        if self._segment_began is None:
            self._segment_began = step
        most, _, steps = self._limits()
        full = self._segment_bytes >= most or step - self._segment_began >= steps / LEAST_SEGMENTS
        return full and self.recorded >= self.state.segment and self._has_room()

    def _rotate(self, step: int) -> None:
        self._outgrow_first_format()
        self.flush()
        self.state.segment, self._segment_began = self.recorded + 1, step
        self._write_standing()
        self._segment_bytes = 0
        most, kept, steps = self._limits()
        self.flush(keep=(kept - most, step - steps))

    def _write_standing(self) -> None:
        self._append(names.STANDING, self._standing.encoded())

    def _has_room(self) -> bool:
        return (
            self._disk.waiting_bytes + sum(map(len, self._lines.values())) < self._share * MAX_UNWRITTEN_BYTES
        )

    def _append(self, file: str, data: bytes) -> None:
        self._lines[file] += data
        self._segment_bytes += len(data)

    def _add_event(self, event: dict[str, Any]) -> None:
        event = plain(event, for_json=True) | {"at": now()}
        self._standing.add(event)
        if self._has_room():
            self._append(names.EVENTS, event_line(event))
        self._changed = True

    def _tables(self, record: Record) -> dict[str, list[str]]:
        step, time = record.step, record.step * self.project.sample_time
        deadline = "" if record.deadline_ms is None else f"{record.deadline_ms:g}"
        signals, estimates, stamps, ahead, steps = tables = [list[str]() for _ in names.TABLES]
        for name, row in record.rows.items():
            derived = [] if row.estimate is None else row.estimate.ravel().tolist()
            found = row.x.ravel().tolist() + row.u.ravel().tolist(), derived
            for lines, labels, values in zip((signals, estimates), self._labels_of(name), found, strict=True):
                if len(values) != len(labels):
                    raise Malformed(f"a record with {len(values)} signals for {name!r}")
                lines += [
                    f"{step},{time:.15g},{label},{v!r}\n" for label, v in zip(labels, values, strict=True)
                ]
            if row.ahead:
                ahead.append(f"{step},{cell(name)},{row.ahead},{row.exchanges - row.ahead}\n")
            steps.append(
                f"{step},{cell(name)},{cell(row.status)},{row.iterations},{row.exchanges},"
                f"{row.residual:.3g},{row.latency_ms:.3f},{deadline}\n"
            )
        if record.stamp is not None:
            try:
                stamp = datetime.fromtimestamp(record.stamp, zone_of(self.project.timezone))
            except (ValueError, OverflowError, OSError):
                raise Malformed(f"a record with the stamp {record.stamp}") from None
            stamps.append(f"{step},{stamp.isoformat()}\n")
        return dict(zip(names.TABLES, tables, strict=True))

    def _labels_of(self, name: str) -> tuple[list[str], list[str]]:
        if name not in self._labels:
            if (part := self.project.subsystems.get(name)) is None:
                raise Malformed(f"a record for the unknown subsystem {name!r}")
            if self.site is not None and self.project.site_of[name] != self.site:
                raise Malformed(f"a record for {name!r}, which is at another site")
            signals, estimates = (
                [f"{cell(name)},{cell(signal)}" for signal in group]
                for group in (part.measured + part.inputs, part.derived)
            )
            self._labels[name] = signals, estimates
        return self._labels[name]
