"""Step records on their way from the gateway to the broker, kept until it has them."""

import logging
from collections import deque
from itertools import islice

from netdmpc.net._codec import pack
from netdmpc.net._messages import Ack, Record
from netdmpc.net._uplink import Uplink

log = logging.getLogger("netdmpc")
MAX_BYTES = 256 * 2**20
IN_FLIGHT = 100


class Backlog:
    def __init__(self, uplink: Uplink, patience: float) -> None:
        self._uplink, self._patience = uplink, patience
        self._records: deque[tuple[int, bytes]] = deque()
        self._bytes = self._sent = 0
        self._broker = -1
        self._progress = 0.0
        self._overflowed = False

    def __len__(self) -> int:
        return len(self._records)

    def add(self, record: Record, now: float) -> None:
        if not self._records:
            self._progress = now
        self._records.append((record.step, pack(record)))
        self._bytes += len(self._records[-1][1])
        while self._bytes > MAX_BYTES and len(self._records) > 1:
            if not self._overflowed:
                log.error(
                    "the broker has been away too long: the oldest steps will be missing from the run folder"
                )
            self._overflowed = True
            self._drop_oldest()
        self._send()

    def acknowledge(self, ack: Ack, now: float) -> None:
        while self._records and self._records[0][0] <= ack.recorded:
            self._drop_oldest()
            self._progress, self._overflowed = now, False
        if ack.incarnation != self._broker or now - self._progress > self._patience:
            self._broker, self._progress, self._sent = ack.incarnation, now, 0
        self._send()

    def _drop_oldest(self) -> None:
        self._bytes -= len(self._records.popleft()[1])
        self._sent = max(self._sent - 1, 0)

    def _send(self) -> None:
        for _, packed in islice(self._records, self._sent, IN_FLIGHT):
            self._uplink.send("record", (self._records[0][0], packed))
            self._sent += 1
