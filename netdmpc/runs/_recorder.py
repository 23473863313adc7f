"""Writing the run folder as the run goes, and going on with it after a restart."""

import fcntl
import json
import logging
import math
import os
import platform
from collections import Counter
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from netdmpc._errors import InputError
from netdmpc._files import replace_file
from netdmpc._version import __version__
from netdmpc.model._project import Project
from netdmpc.net._codec import VERSION, Malformed, pack, unpack
from netdmpc.net._messages import Checkpoint, Command, Record
from netdmpc.project._writer import plain, project_table
from netdmpc.runs import _format as names
from netdmpc.runs._format import cell

log = logging.getLogger("netdmpc")
# While the disk is full, this much waits in memory; later steps are then left out.
MAX_UNWRITTEN_BYTES = 256 * 2**20
STATE_FORMAT = 2
TABLES = (names.TRAJECTORY, names.ESTIMATES, names.STEPS)
# Writing costs as much as several exchanges, so quick steps are written some at a time.
FLUSH_SECONDS = 0.1


def check_free(folder: Path, overwrite: bool) -> None:
    if not overwrite and any((folder / name).exists() for name in names.FILES):
        raise InputError(f"{folder}: holds a run already; choose another folder, or give --overwrite")


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def _comparable(project: dict[str, Any]) -> dict[str, Any]:
    """Without what release 0.1 left out of a run folder: its default metric, a Qf like Q, and newer keys."""
    solver = {
        key: value
        for key, value in project.get("solver", {}).items()
        if (key, value) != ("metric", "overlap")
    }
    parts = {
        name: {key: value for key, value in table.items() if key != "Qf" or value != table.get("Q")}
        for name, table in project.get("subsystems", {}).items()
    }
    # A run goes on when its password has moved.
    plant = {key: value for key, value in project.get("plant", {}).items() if "password" not in key}
    return project | {
        "plant": plant,
        "solver": solver,
        "subsystems": parts,
        "format": None,
        "discretisation": None,
    }


class Recorder:
    """With `resume`, an unfinished run of the same project in `folder` is continued."""

    def __init__(self, folder: Path, project: Project, overwrite: bool = False, resume: bool = False) -> None:
        self.folder, self.project = folder, project
        table = project_table(project)
        self._description: dict[str, Any] = {
            "format": table["format"],
            "versions": {
                "netdmpc": __version__,
                "protocol": VERSION,
                "python": platform.python_version(),
            }
            | {package: metadata.version(package) for package in ("numpy", "numba", "pyzmq")},
            "seed": project.plant.seed,
            "started": _now(),
            "project": json.loads(json.dumps(plain(table, for_json=True), default=str)),
        }
        self._unwritten = {name: bytearray() for name in names.HEADERS}
        self._totals: Counter[str] = Counter()
        self._statuses: Counter[str] = Counter()
        self._labels: dict[str, tuple[list[str], list[str]]] = {}
        self._changed, self._flushed = True, -math.inf
        self.checkpoint: Checkpoint | None = None
        self.additions: list[dict[str, Any]] = []
        # Commands that the gateway has accepted for a step that is not recorded yet.
        self.pending: list[tuple[int, Command]] = []
        self.epoch = 0
        self.error: str | None = None
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(folder, os.O_RDONLY)
        except OSError as error:
            raise InputError(f"{folder}: cannot be a run folder: {error.strerror}") from None
        try:
            self._open(overwrite, resume)
        except BaseException:
            os.close(self._lock)
            raise

    @property
    def recorded(self) -> int:
        return -1 if self.checkpoint is None else self.checkpoint.step

    def note(self, event: str, **details: Any) -> None:
        self._add_event({"step": self.recorded + 1, "event": event, **details})

    def add(self, record: Record) -> None:
        """Raises `Malformed`, and changes nothing, if the record does not fit the project."""
        step, time = record.step, record.step * self.project.sample_time
        deadline = "" if record.deadline_ms is None else f"{record.deadline_ms:g}"
        signals, estimates, steps = tables = [list[str]() for _ in TABLES]
        for name, row in record.rows.items():
            derived = [] if row.estimate is None else row.estimate.ravel().tolist()
            found = row.x.ravel().tolist() + row.u.ravel().tolist(), derived
            for lines, labels, values in zip((signals, estimates), self._labels_of(name), found, strict=True):
                if len(values) != len(labels):
                    raise Malformed(f"a record with {len(values)} signals for {name!r}")
                lines += [
                    f"{step},{time:.15g},{label},{v!r}\n" for label, v in zip(labels, values, strict=True)
                ]
            steps.append(
                f"{step},{cell(name)},{cell(row.status)},{row.iterations},{row.exchanges},"
                f"{row.residual:.3g},{row.latency_ms:.3f},{deadline}\n"
            )
        for event in record.events:
            self._add_event(event)
        if sum(map(len, self._unwritten.values())) < MAX_UNWRITTEN_BYTES:
            for file, lines in zip(TABLES, tables, strict=True):
                self._unwritten[file] += "".join(lines).encode()
        else:
            self._totals["unrecorded_steps"] += 1
        self.checkpoint, self._changed = record.checkpoint, True
        self.pending = [(due, command) for due, command in self.pending if due > step]
        self._count(record)

    def hold(self, step: int, command: Command) -> None:
        """Keep a command until its step is recorded, in case the gateway restarts before that."""
        if step > self.recorded:
            self.pending.append((step, command))
            self._changed = True
            self.flush()

    def add_addition(self, addition: dict[str, Any], project: Project) -> None:
        self.additions.append(addition)
        self.project, self._changed = project, True
        self.note("added", subsystem=addition["name"], addition=plain(addition, for_json=True))

    def summary(self) -> dict[str, Any]:
        totals, steps = self._totals, max(self._totals["steps"], 1)
        means = {
            f"mean_{key}": totals[key] / steps for key in ("cost", "iterations", "exchanges", "latency_ms")
        }
        rest = {key: totals[key] for key in ("max_iterations", "max_latency_ms", "unrecorded_steps")}
        counts = {
            "steps": totals["steps"],
            "solved_steps": totals["solved_steps"],
            "statuses": dict(self._statuses),
        }
        return counts | means | rest

    def flush_if_due(self, now: float) -> bool:
        if due := self._changed and now - self._flushed >= FLUSH_SECONDS:
            self._flushed = now
            self.flush()
        return due

    def flush(self) -> None:
        """Write what waits. If the disk is full it goes on waiting, and control is not held up."""
        if not self._changed:
            return
        try:
            for name, data in self._unwritten.items():
                while data:
                    with (self.folder / name).open("ab", buffering=0) as file:
                        if not file.tell() and not data.startswith(header := names.HEADERS[name].encode()):
                            data[:0] = header
                        del data[: file.write(bytes(data))]
            checkpoint, files = self.checkpoint, [self.folder / name for name in TABLES]
            newer = self.pending or (checkpoint and (checkpoint.tunings or checkpoint.history))
            state = {
                "format": STATE_FORMAT if newer else 1,
                "sizes": {file.name: file.stat().st_size for file in files if file.exists()},
                "pending": self.pending,
                "checkpoint": self.checkpoint,
                "additions": self.additions,
                "epoch": self.epoch,
                "totals": dict(self._totals),
                "statuses": dict(self._statuses),
            }
            replace_file(self.folder / names.STATE, pack(state))
        except OSError as error:
            if self.error is None:
                log.error(
                    "cannot write to %s: %s; keeping the records in memory", self.folder, error.strerror
                )
                self.note("disk_failed", detail=error.strerror)
            self.error = str(error.strerror)
            return
        self._changed = False
        if self.error is not None:
            self.error = None
            self.note("disk_recovered")

    def close(self, state: str) -> None:
        """`state` is finished, stopped or interrupted. Only a finished run cannot be continued."""
        try:
            self.flush()
            # A flush that finds room on the disk again leaves an event of its own to write.
            self.flush()
            self._describe(state)
        except OSError as error:
            self.error = str(error.strerror)
        finally:
            os.close(self._lock)

    def _open(self, overwrite: bool, resume: bool) -> None:
        folder = self.folder
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder}: another process is recording there") from None
        try:
            if resume and not overwrite and self._resumable():
                self._resume()
            else:
                check_free(folder, overwrite)
                for name in names.FILES:
                    (folder / name).unlink(missing_ok=True)
                for name, header in names.HEADERS.items():
                    if name != names.ESTIMATES:
                        (folder / name).write_text(header, encoding="utf-8")
            self._describe("running")
        except OSError as error:
            raise InputError(f"{error.filename or folder}: cannot be written: {error.strerror}") from None
        self.flush()

    def _resumable(self) -> bool:
        if not (self.folder / names.RUN).exists() or not (self.folder / names.STATE).exists():
            return False
        old = names.read_description(self.folder)
        if old.get("state") == "finished":
            return False
        if _comparable(old["project"]) != _comparable(self._description["project"]):
            raise InputError(
                f"{self.folder}: holds a run of another project; choose another folder, or give --overwrite"
            )
        self._description["started"] = old.get("started")
        return True

    def _resume(self) -> None:
        path = self.folder / names.STATE
        try:
            state = unpack(path.read_bytes())
            if state["format"] not in range(1, STATE_FORMAT + 1):
                raise InputError(
                    f"{path}: format: is {state['format']!r}, and this netdmpc reads up to {STATE_FORMAT}"
                )
            self.checkpoint = state["checkpoint"] and Checkpoint.read(state["checkpoint"])
            self.additions, self.epoch = state["additions"], state["epoch"]
            self._totals, self._statuses = Counter(state["totals"]), Counter(state["statuses"])
            self.pending = [(int(due), Command.read(body)) for due, body in state.get("pending", ())]
            sizes = {
                name: int(state["sizes"].get(name, 0)) for name in TABLES if (self.folder / name).exists()
            }
        except (Malformed, KeyError, TypeError, ValueError, AttributeError):
            raise InputError(
                f"{path}: is damaged, so the run cannot be continued; choose another folder"
            ) from None
        # What was written after the state is sent again by the gateway.
        sizes[names.EVENTS] = (self.folder / names.EVENTS).read_bytes().rfind(b"\n") + 1
        for name, size in sizes.items():
            os.truncate(self.folder / name, min(size, (self.folder / name).stat().st_size))
        events = (self.folder / names.EVENTS).read_text("utf-8", "replace")
        if (cleaned := names.without_password(events, self._description)) != events:
            replace_file(self.folder / names.EVENTS, cleaned.encode())
            (self.folder / names.REPORT).unlink(missing_ok=True)
        self.note("resumed")

    def _describe(self, state: str) -> None:
        head = {key: value for key, value in self._description.items() if key != "project"}
        head |= {"state": state, "summary": plain(self.summary(), for_json=True)}
        project = json.dumps(self._description["project"], ensure_ascii=False)
        text = f'{json.dumps(head, indent=1).removesuffix("}").rstrip()},\n "project": {project}\n}}\n'
        replace_file(self.folder / names.RUN, text.encode())

    def _add_event(self, event: dict[str, Any]) -> None:
        line = json.dumps(plain(event, for_json=True) | {"at": _now()}, default=str, skipkeys=True)
        if len(self._unwritten[names.EVENTS]) < MAX_UNWRITTEN_BYTES:
            self._unwritten[names.EVENTS] += f"{line}\n".encode()
        self._changed = True

    def _labels_of(self, name: str) -> tuple[list[str], list[str]]:
        if name not in self._labels:
            if (part := self.project.subsystems.get(name)) is None:
                raise Malformed(f"a record for the unknown subsystem {name!r}")
            signals, estimates = (
                [f"{cell(name)},{cell(signal)}" for signal in group]
                for group in (part.measured + part.inputs, part.derived)
            )
            self._labels[name] = signals, estimates
        return self._labels[name]

    def _count(self, record: Record) -> None:
        rows, totals = record.rows.values(), self._totals
        self._statuses.update(row.status for row in rows)
        worst: dict[str, Any] = {
            key: max((value for row in rows if not math.isnan(value := getattr(row, key))), default=0)
            for key in ("iterations", "exchanges", "latency_ms")
        }
        totals.update(
            worst, steps=1, solved_steps=int(all(row.status == "solved" for row in rows)), cost=record.cost
        )  # type: ignore[call-overload]
        for key in ("iterations", "latency_ms"):
            totals[f"max_{key}"] = max(totals[f"max_{key}"], worst[key])
