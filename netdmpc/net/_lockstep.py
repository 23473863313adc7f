"""Lock-step rounds over a transport that may lose, repeat, delay and reorder messages.

A conversation is a generator that yields a payload for each peer and is resumed with one from
each. Peers are never more than a round apart, so the last two rounds are all that anyone can ask
to be sent again.
"""

import logging
import struct
import time
from collections import OrderedDict
from collections.abc import Callable, Generator
from typing import Any

import zmq

from netdmpc._errors import InputError
from netdmpc.net._codec import Malformed, Message, encode
from netdmpc.net._mesh import TICK_SECONDS, Mesh

log = logging.getLogger("netdmpc")
Key = tuple[int, str]
Work = Generator[dict[str, Any], dict[str, Any], Any]

ROUND_KINDS = ("round", "again", "quit")
MAX_EARLY = 256
SLICE_SECONDS = 0.002
# The end of a round's envelope, with the round's number and the payload's length at a fixed width.
STAMP, UINT32, BIN32 = struct.Struct(">IBI"), b"\xce", 0xC6


class _Conversation:
    __slots__ = (
        "arrived",
        "due",
        "ended",
        "frames",
        "heads",
        "key",
        "next",
        "older",
        "patience",
        "round",
        "work",
    )

    def __init__(self, key: Key, work: Work, ended: Callable[[Any], None]) -> None:
        self.work: Work | None = work
        self.key, self.ended = key, ended
        # By peer: how the frames to it begin.
        self.heads: dict[str, bytes] = {}
        self.round = -1
        # Sent in this round and the one before; received for this round and the one after.
        self.frames: dict[str, bytes] = {}
        self.older: dict[str, bytes] = {}
        self.arrived: dict[str, Any] = {}
        self.next: dict[str, Any] = {}
        self.due = self.patience = 0.0


class Lockstep:
    """Keys are (turn, channel). Turns only grow, so that a late message is known for one."""

    def __init__(self, mesh: Mesh, timeout: float) -> None:
        self._mesh, self._longest = mesh, timeout / 4
        self._conversations: dict[Key, _Conversation] = {}
        self._abandoned: set[Key] = set()
        # First rounds from peers that began before this process did.
        self._early: OrderedDict[tuple[Key, str], Any] = OrderedDict()
        # For each running conversation and sender: the place of the head, the head, the place of the payload.
        self._expected: list[tuple[slice, bytes, slice, _Conversation, str]] = []
        self._turn = -1
        self.active = self.rounds = 0
        self.runnable = False
        # Called with each peer whose message is late.
        self.on_overdue: Callable[[str, float], None] = lambda peer, now: None

    def start(self, key: Key, work: Work, ended: Callable[[Any], None]) -> None:
        """`ended` gets the result, or the exception that broke the work, or None if abandoned."""
        conversation = self._conversations[key] = _Conversation(key, work, ended)
        self.active += 1
        for early in [early for early in self._early if early[0] == key]:
            conversation.next[early[1]] = self._early.pop(early)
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
            if message.kind != "round" or number != 0 or key in self._abandoned:
                raise Malformed("a stale round")
            self._early[key, peer] = payload
            if len(self._early) > MAX_EARLY:
                self._early.popitem(last=False)
        elif conversation.work is None or peer not in conversation.frames:
            raise Malformed("a round that is over, or not the sender's")
        elif message.kind == "quit":
            self.abandon(key)
        elif not self._take(conversation, peer, number, payload):
            raise Malformed("a repeated round")

    def listen(self, until: float) -> Message | None:
        """Block, and carry the conversations on, until that time, a quiet tick, or another message.

        An iterate is known by its first bytes and is never decoded, which halves its cost.
        """
        mesh = self._mesh
        while self.active and not self.runnable and time.monotonic() < until:
            try:
                frame, key = mesh.frame()
            except zmq.Again:
                break
            for front, head, back, conversation, peer in self._expected:
                if frame[front] == head and len(frame) >= back.start:
                    number, mark, _ = STAMP.unpack_from(frame, front.stop)
                    if mark == BIN32 and (key is None or key == mesh.key_of(peer)):
                        if not self._take(conversation, peer, number, frame[back]):
                            mesh.dropped += 1
                        break
            else:
                return mesh.read(frame, key)
        return None

    def _take(self, conversation: _Conversation, peer: str, number: int, payload: Any) -> bool:
        if number == conversation.round and peer not in conversation.arrived:
            conversation.arrived[peer] = payload
            if len(conversation.arrived) == len(conversation.frames):
                self._advance(conversation)
        elif number == conversation.round + 1:
            conversation.next[peer] = payload
        else:
            return False
        return True

    def tend(self, now: float) -> None:
        """Ask again for what is overdue, and give work without peers its next slice of time."""
        self.runnable = False
        for key, conversation in list(self._conversations.items()):
            if conversation.work is None:
                continue
            if not conversation.frames:
                self._advance(conversation)
            elif now >= conversation.due:
                for peer in conversation.frames.keys() - conversation.arrived.keys():
                    self._mesh.send(peer, "again", (*key, conversation.round, None))
                    self.on_overdue(peer, now)
                conversation.patience = min(2 * conversation.patience, self._longest)
                conversation.due = now + conversation.patience

    def resend(self, peer: str) -> None:
        for conversation in self._conversations.values():
            if conversation.work is not None:
                for frames in (conversation.older, conversation.frames):
                    if peer in frames:
                        self._mesh.publish(peer, frames[peer])

    def _repeat(self, key: Key, conversation: _Conversation | None, number: int, peer: str) -> None:
        if key in self._abandoned or (conversation is None and key[0] < self._turn):
            self._mesh.send(peer, "quit", (*key, number, None))
        elif conversation is not None:
            frames = {conversation.round: conversation.frames, conversation.round - 1: conversation.older}
            if peer in frames.get(number, ()):
                self._mesh.publish(peer, frames[number][peer])

    def _advance(self, conversation: _Conversation) -> None:
        mesh, work, slice_ends = self._mesh, conversation.work, 0.0
        assert work is not None
        while True:
            try:
                payloads = work.send(conversation.arrived) if conversation.round >= 0 else next(work)
            except StopIteration as done:
                self._end(conversation, done.value)
                return
            except InputError:
                raise
            except Exception as error:  # What a peer sent can fail anywhere in the mathematics.
                log.warning(
                    "dropped a conversation with %s: %r", ", ".join(conversation.frames) or "nobody", error
                )
                mesh.dropped += 1
                self._abandoned.add(conversation.key)
                self._end(conversation, error)
                return
            number = conversation.round = conversation.round + 1
            self.rounds += 1
            frames = {}
            for peer, payload in payloads.items():
                if type(payload) is bytearray:
                    head = conversation.heads.get(peer) or self._meet(conversation, peer)
                    frame = head + STAMP.pack(number, BIN32, len(payload)) + payload
                else:
                    frame = encode(peer, mesh.me, "round", (*conversation.key, number, payload))
                frames[peer] = frame
                mesh.publish(peer, frame)
            conversation.older, conversation.frames = conversation.frames, frames
            arrived, conversation.next = conversation.next, {}
            conversation.arrived = arrived if number else {p: v for p, v in arrived.items() if p in frames}
            conversation.due, conversation.patience = time.monotonic() + TICK_SECONDS, TICK_SECONDS
            if len(conversation.arrived) < len(frames):
                return
            if not frames:
                slice_ends = slice_ends or time.monotonic() + SLICE_SECONDS
                if time.monotonic() > slice_ends:
                    self.runnable = True
                    return

    def _meet(self, conversation: _Conversation, peer: str) -> bytes:
        # A zero and a nil take one byte each.
        outward, inward = (
            encode(*ends, "round", (*conversation.key, 0, None))[:-2] + UINT32
            for ends in ((peer, self._mesh.me), (self._mesh.me, peer))
        )
        self._expected.append(
            (slice(len(inward)), inward, slice(len(inward) + STAMP.size, None), conversation, peer)
        )
        conversation.heads[peer] = outward
        return outward

    def _end(self, conversation: _Conversation, result: Any) -> None:
        conversation.work = None
        self._expected = [entry for entry in self._expected if entry[3] is not conversation]
        self.active -= 1
        conversation.ended(result)
