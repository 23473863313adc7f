"""A relay on loopback that holds every byte back for a while, in both directions. It needs no root."""

import select
import socket
import subprocess
import sys
import time
from collections import deque
from contextlib import suppress

# It listens on the far address, and passes each port on to the same port of the near one.
NEAR, FAR = "127.0.0.1", "127.0.0.2"
TRIAL_SECONDS = 0.005


class Relay:
    def __init__(self, count: int) -> None:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self._child = subprocess.Popen([sys.executable, __file__, str(count + 1)], **pipes)
        self._own, *self.ports = map(int, self._child.stdout.readline().split())
        self._overhead = 0.0
        self.delay(TRIAL_SECONDS)
        self._overhead = min(self.round_trips()) / 2 - TRIAL_SECONDS
        self.delay(0.0)

    def delay(self, seconds: float) -> None:
        """One way, with the least time that passing a byte on takes anyway."""
        print(max(seconds - self._overhead, 0.0), file=self._child.stdin, flush=True)

    def round_trips(self) -> list[float]:
        with (
            socket.create_server((NEAR, self._own)) as server,
            socket.create_connection((FAR, self._own)) as here,
            server.accept()[0] as there,
        ):
            times = []
            for _ in range(30):
                start = time.perf_counter()
                here.send(b".")
                there.send(there.recv(1))
                here.recv(1)
                times.append(time.perf_counter() - start)
        return times

    def close(self) -> None:
        self._child.communicate()


def _serve(count: int) -> None:
    servers = {socket.create_server((FAR, 0)) for _ in range(count)}
    print(*(server.getsockname()[1] for server in servers), flush=True)
    other, held, seconds = {}, deque(), 0.0
    with select.epoll() as poll:
        known = {source.fileno(): source for source in (sys.stdin, *servers)}
        for descriptor in known:
            poll.register(descriptor, select.EPOLLIN)
        while True:
            # Unlike epoll, select takes fractions of a millisecond.
            select.select([poll], [], [], max(held[0][0] - time.monotonic(), 0) if held else None)
            while held and held[0][0] <= time.monotonic():
                _pass_on(*held.popleft()[1:])
            for descriptor, _ in poll.poll(0):
                if (source := known[descriptor]) is sys.stdin:
                    if not (line := source.readline()):
                        return
                    seconds = float(line)
                    continue
                if source in servers:
                    ends = _connected(source)
                    for end, far_end in zip(ends, reversed(ends), strict=True):
                        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                        known[end.fileno()], other[end] = end, far_end
                        poll.register(end, select.EPOLLIN)
                    continue
                due = time.monotonic() + seconds
                try:
                    data = source.recv(2**16)
                except OSError:
                    data = b""
                held.append((due, other[source], data))
                if not data:
                    poll.unregister(source)
                    del known[descriptor], other[source]


def _connected(server: socket.socket) -> tuple[socket.socket, ...]:
    caller = server.accept()[0]
    try:
        return caller, socket.create_connection((NEAR, server.getsockname()[1]))
    except OSError:
        caller.close()
        return ()


def _pass_on(target: socket.socket, data: bytes) -> None:
    # Its reader finds a broken connection too, and ends the other half.
    with suppress(OSError):
        target.sendall(data) if data else target.shutdown(socket.SHUT_RDWR)


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
