"""The iteration's exchanges, as bytes."""

from collections.abc import Mapping

from netdmpc._arrays import Floats
from netdmpc.solver._planes import SUMS
from netdmpc.solver._rounds import PeerError, Tally

RIDER_BYTES = 8 * SUMS


class Trade:
    """Slots of one array, sent to and received from each peer. The tally rides behind them."""

    def __init__(
        self, array: Floats, send: Mapping[str, list[slice]], receive: Mapping[str, list[slice]]
    ) -> None:
        self._send = [
            (peer, [array[span].data.cast("B") for span in spans if span.stop > span.start])
            for peer, spans in send.items()
        ]
        self._receive = []
        for peer, spans in receive.items():
            size, places = 0, []
            for span in spans:
                if length := array[span].nbytes:
                    places.append((array[span].data.cast("B"), slice(size, size + length)))
                    size += length
            self._receive.append((peer, size, places))

    def pack(self, tally: Tally) -> dict[str, bytes]:
        payloads = {}
        for peer, views in self._send:
            payloads[peer] = b"".join(views)
        if tally.ready:
            tally.attach(payloads)
        return payloads

    def unpack(self, payloads: Mapping[str, bytes], tally: Tally) -> None:
        for peer, size, places in self._receive:
            payload = payloads[peer]
            if len(payload) != size:
                if len(payload) != size + RIDER_BYTES:
                    raise PeerError(f"{peer} sent {len(payload)} bytes where {size} belong")
                tally.accept(peer, payload[size:])
            for view, part in places:
                view[:] = payload[part]
