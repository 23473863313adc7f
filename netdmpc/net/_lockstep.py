"""Rounds over a transport that may lose, repeat, delay and reorder messages.

A conversation is a generator that yields payloads for its peers, and is resumed with those that it
awaits. The frames from one peer to another are numbered, and taken in that order.
"""

import logging
import struct
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable
from typing import Any

import zmq

from netdmpc._errors import InputError
from netdmpc.net._codec import Malformed, Message, encode
from netdmpc.net._mesh import TICK_SECONDS, Mesh
from netdmpc.solver._communicator import MOST_AHEAD, Rounds, Sparse

log = logging.getLogger("netdmpc")
Key = tuple[int, str]

ROUND_KINDS = ("round", "again", "quit")
MAX_EARLY = 256
SLICE_SECONDS = 0.002
# The end of a round's envelope, with the frame's number and the payload's length at a fixed width.
STAMP, UINT32, BIN32 = struct.Struct(">IBI"), b"\xce", 0xC6


class _Line:
    """What a conversation has to do with one peer."""

    __slots__ = ("asked", "awaited", "early", "head", "peer", "recent", "sent", "taken")

    def __init__(self, peer: str, head: bytes) -> None:
        # `head` is how the frames to it begin.
        self.peer, self.head = peer, head
        self.sent = self.taken = 0
        self.recent: deque[bytes] = deque(maxlen=MOST_AHEAD)
        # By number: what came before it was awaited.
        self.early: dict[int, Any] = {}
        self.awaited = False
        # The last number that was asked for again, and so may well come twice.
        self.asked = -1


class _Conversation:
    __slots__ = ("arrived", "due", "ended", "key", "lines", "missing", "patience", "work")

    def __init__(self, key: Key, work: Rounds[Any], ended: Callable[[Any], None]) -> None:
        self.work: Rounds[Any] | None = work
        self.key, self.ended = key, ended
        self.lines: dict[str, _Line] = {}
        # What the work is to be resumed with, once nothing is missing.
        self.arrived: Any = None
        self.missing = 0
        self.due = self.patience = 0.0


class Lockstep:
    """Keys are (turn, channel). Turns only grow, so that a late message is known for one."""

    def __init__(self, mesh: Mesh, timeout: float) -> None:
        self._mesh, self._longest = mesh, timeout / 4
        self._conversations: dict[Key, _Conversation] = {}
        self._abandoned: set[Key] = set()
        # First frames from peers that began before this process did.
        self._early: OrderedDict[tuple[Key, str, int], Any] = OrderedDict()
        # For each running conversation and sender: the head, its length, and the place of the payload.
        self._expected: list[tuple[bytes, int, slice, _Conversation, _Line]] = []
        self._turn = -1
        self.active = self.rounds = 0
        self.runnable = False
        # Called with each peer whose message is late.
        self.on_overdue: Callable[[str, float], None] = lambda peer, now: None

    def start(self, key: Key, peers: Iterable[str], work: Rounds[Any], ended: Callable[[Any], None]) -> None:
        """`ended` gets the result, or the exception that broke the work, or None if abandoned."""
        conversation = self._conversations[key] = _Conversation(key, work, ended)
        self.active += 1
        me, empty = self._mesh.me, (*key, 0, None)
        for peer in peers:
            # A zero and a nil take one byte each.
            line = conversation.lines[peer] = _Line(peer, encode(peer, me, "round", empty)[:-2] + UINT32)
            head = encode(me, peer, "round", empty)[:-2] + UINT32
            self._expected.append((head, len(head), slice(len(head) + STAMP.size, None), conversation, line))
        for early in [early for early in self._early if early[0] == key]:
            payload = self._early.pop(early)
            if early[1] in conversation.lines:
                conversation.lines[early[1]].early[early[2]] = payload
        self._advance(conversation)

    def abandon(self, key: Key) -> None:
        conversation = self._conversations.get(key)
        self._abandoned.add(key)
        if conversation is not None and conversation.work is not None:
            conversation.work.close()
            self._end(conversation, None)

    def retire(self, turn: int, keep: int) -> None:
        """Forget all before `turn`, except the turn `keep`."""
        self._turn = turn
        for key in [key for key in self._conversations if key[0] not in (turn, keep)]:
            self.abandon(key)
            del self._conversations[key]
        self._abandoned = {key for key in self._abandoned if key[0] in (turn, keep)}

    def handle(self, message: Message) -> None:
        try:
            turn, channel, number, payload = message.body
            key = turn, channel
            conversation = self._conversations.get(key)
            if type(turn) is not int or type(number) is not int:
                raise TypeError
        except (TypeError, ValueError):
            raise Malformed("not a round") from None
        peer = message.sender
        if message.kind == "again":
            self._repeat(key, conversation, number, peer)
        elif conversation is None:
            stale = key in self._abandoned or (number > 0 and turn < self._turn)
            if message.kind != "round" or stale or not 0 <= number < MOST_AHEAD:
                raise Malformed("a stale round")
            self._early[key, peer, number] = payload
            if len(self._early) > MAX_EARLY:
                self._early.popitem(last=False)
        elif (line := conversation.lines.get(peer)) is None:
            raise Malformed("a round that is not the sender's")
        elif conversation.work is None:
            if not 0 <= number <= line.asked:
                raise Malformed("a round that is over")
        elif message.kind == "quit":
            self.abandon(key)
        else:
            self._take(conversation, line, number, payload)

    def listen(self, until: float, linger: bool = False) -> Message | None:
        """Block, and carry the conversations on, until that time, a quiet tick, or another message.

        It also returns when the last conversation ends, unless it is to `linger` for what follows that.
        An iterate is known by its first bytes and is never decoded, which halves its cost.
        """
        mesh, linger = self._mesh, linger and self.active > 0
        while (self.active or linger) and not self.runnable and time.monotonic() < until:
            if mesh.connecting:
                # A blocking receive would sleep through the subscription, and so delay the first frames.
                mesh.poller.poll(round(1000 * TICK_SECONDS))
                break
            try:
                frame, key = mesh.frame()
            except zmq.Again:
                break
            for head, length, back, conversation, line in self._expected:
                if frame.startswith(head) and len(frame) >= back.start:
                    number, mark, _ = STAMP.unpack_from(frame, length)
                    if mark == BIN32 and (key is None or key == mesh.key_of(line.peer)):
                        self._take(conversation, line, number, frame[back])
                        break
            else:
                return mesh.read(frame, key)
        return None

    def _take(self, conversation: _Conversation, line: _Line, number: int, payload: Any) -> None:
        if line.awaited and number == line.taken:
            conversation.arrived[line.peer], line.awaited = payload, False
            line.taken += 1
            conversation.missing -= 1
            if not conversation.missing:
                self._advance(conversation)
        elif 0 <= number - line.taken < MOST_AHEAD:
            line.early[number] = payload
        elif number != line.asked:
            self._mesh.dropped += 1

    def tend(self, now: float) -> None:
        """Ask again for what is overdue, and give work without peers its next slice of time."""
        self.runnable = False
        for key, conversation in list(self._conversations.items()):
            if conversation.work is None:
                continue
            if not conversation.missing:
                self._advance(conversation)
            elif now >= conversation.due:
                for peer, line in conversation.lines.items():
                    if line.awaited:
                        line.asked = line.taken
                        self._mesh.send(peer, "again", (*key, line.taken, None))
                        self.on_overdue(peer, now)
                conversation.patience = min(2 * conversation.patience, self._longest)
                conversation.due = now + conversation.patience

    def resend(self, peer: str) -> None:
        for conversation in self._conversations.values():
            if conversation.work is not None and peer in conversation.lines:
                for frame in conversation.lines[peer].recent:
                    self._mesh.publish(peer, frame)

    def _repeat(self, key: Key, conversation: _Conversation | None, number: int, peer: str) -> None:
        line = conversation.lines.get(peer) if conversation else None
        if key in self._abandoned or (conversation is None and key[0] < self._turn):
            self._mesh.send(peer, "quit", (*key, number, None))
        elif line and 0 < line.sent - number <= len(line.recent):
            self._mesh.publish(peer, line.recent[number - line.sent])

    def _advance(self, conversation: _Conversation) -> None:
        mesh, work, lines, arrived = self._mesh, conversation.work, conversation.lines, conversation.arrived
        assert work is not None
        missing, slice_ends = 0, 0.0
        while not missing:
            try:
                payloads = work.send(arrived)
            except StopIteration as done:
                self._end(conversation, done.value)
                return
            except InputError:
                raise
            except Exception as error:  # What a peer sent can fail anywhere in the mathematics.
                log.warning("dropped a conversation with %s: %r", ", ".join(lines) or "nobody", error)
                mesh.dropped += 1
                self._abandoned.add(conversation.key)
                self._end(conversation, error)
                return
            for peer, payload in payloads.items():
                line = lines[peer]
                if type(payload) is bytearray:
                    frame = line.head + STAMP.pack(line.sent, BIN32, len(payload)) + payload
                else:
                    frame = encode(peer, mesh.me, "round", (*conversation.key, line.sent, payload))
                mesh.publish(peer, frame)
                line.recent.append(frame)
                line.sent += 1
            arrived = {}
            for peer in payloads.awaited if type(payloads) is Sparse else payloads:
                line = lines[peer]
                if line.taken in line.early:
                    arrived[peer] = line.early.pop(line.taken)
                    line.taken += 1
                else:
                    line.awaited = True
                    missing += 1
            if not lines:
                slice_ends = slice_ends or time.monotonic() + SLICE_SECONDS
                if time.monotonic() > slice_ends:
                    self.runnable = True
                    break
        self.rounds += 1
        conversation.arrived, conversation.missing = arrived, missing
        conversation.due, conversation.patience = time.monotonic() + TICK_SECONDS, TICK_SECONDS

    def _end(self, conversation: _Conversation, result: Any) -> None:
        conversation.work = None
        self._expected = [entry for entry in self._expected if entry[3] is not conversation]
        self.active -= 1
        conversation.ended(result)
