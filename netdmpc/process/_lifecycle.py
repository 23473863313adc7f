"""What every long-running process shares: stopping cleanly, showing that it is alive, and its logs."""

import json
import logging
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

from netdmpc._errors import printable

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
# Set by a launcher: standard input is a pipe that closes when the launcher dies.
LIFELINE = "NETDMPC_LIFELINE"
HEALTH_FILE = "NETDMPC_HEALTH_FILE"
GRACE_SECONDS = 5.0


class Stop:
    """Set by a signal, and read by a main loop between two pieces of work."""

    def __init__(self) -> None:
        self.signal = 0

    def __bool__(self) -> bool:
        return bool(self.signal)


@contextmanager
def stopping() -> Iterator[Stop]:
    """The first signal asks to stop. The second does what it would have done anyway."""
    stop = Stop()
    if threading.current_thread() is not threading.main_thread():
        yield stop
        return

    def handle(number: int, _frame: object) -> None:
        stop.signal = number
        signal.signal(number, previous[number])

    # A hang-up that is ignored, as under nohup, stays ignored.
    numbers = [n for n in STOP_SIGNALS if n != signal.SIGHUP or signal.getsignal(n) != signal.SIG_IGN]
    previous = {int(number): signal.signal(number, handle) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def follow_launcher() -> None:
    if not os.environ.pop(LIFELINE, None):
        return

    def watch() -> None:
        while os.read(0, 4096):
            pass
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(GRACE_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class Pulse:
    """Tells a supervisor that the main loop turns: systemd by its watchdog, a container by a file."""

    def __init__(self) -> None:
        self._file, self._socket = os.environ.get(HEALTH_FILE), os.environ.get("NOTIFY_SOCKET")
        self._last = 0.0

    def beat(self, now: float) -> None:
        if now - self._last < 1.0:
            return
        self._last = now
        with suppress(OSError):
            if self._file:
                Path(self._file).touch()
            if self._socket:
                with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                    address = "\0" + self._socket[1:] if self._socket[0] == "@" else self._socket
                    channel.sendto(b"WATCHDOG=1", socket.MSG_DONTWAIT, address)


@contextmanager
def pulsing() -> Iterator[None]:
    """Keep the pulse going through long work before there is a main loop."""
    done, pulse = threading.Event(), Pulse()

    def beat() -> None:
        while not done.wait(1.0):
            pulse.beat(time.monotonic())

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        done.set()


class _Lines(logging.Formatter):
    def __init__(self, process: str, as_json: bool) -> None:
        super().__init__()
        self._process, self._as_json = process, as_json

    def format(self, record: logging.LogRecord) -> str:
        when, text = datetime.fromtimestamp(record.created, UTC), record.getMessage()
        if not self._as_json:
            return printable(f"{when.astimezone():%H:%M:%S} {self._process}: {text}")
        head = {"time": when.isoformat(timespec="milliseconds"), "level": record.levelname.lower()}
        return json.dumps(
            head | {"process": self._process, "message": text} | getattr(record, "fields", {}), default=str
        )


def log_as(process: str, as_json: bool, quiet: bool) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Lines(process, as_json))
    log = logging.getLogger("netdmpc")
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.WARNING if quiet else logging.INFO)
