"""One message is one frame: the msgpack array [receiver, sender, version, kind, body].

Strings carry their length, so the bytes up to the sender are a topic that matches no other name.
"""

import math
import struct
import threading
from functools import lru_cache
from typing import Any, NamedTuple

import msgpack
import numpy as np

VERSION = 1
MAX_MESSAGE_BYTES = 64 * 2**20
MAX_QUEUED_MESSAGES = 1000
ARRAY_TYPE = 1
MAX_DIMENSIONS = 3
FLOAT = np.dtype("<f8")
# A process sends the same few shapes at every step.
KNOWN_SHAPES = 256
# The kinds whose body is one plain value.
PLAIN_BODIES = {
    "ping": bool,
    "leave": int,
    "stop": int,
    "done": int,
    "finish": str,
    "wait": str,
    "refused": str,
}


class Malformed(Exception):
    """A message that must be counted and dropped."""


class WrongVersion(Malformed):
    """A well-formed message of another protocol version."""

    def __init__(self, sender: str, version: int) -> None:
        super().__init__(f"{sender} speaks protocol version {version}, and this process {VERSION}")
        self.sender = sender


class Message(NamedTuple):
    receiver: str
    sender: str
    version: int
    kind: str
    body: Any


def topic(receiver: str, sender: str | None = None) -> bytes:
    """The prefix of all messages to `receiver`, or of those from one sender."""
    return b"\x95" + b"".join(msgpack.packb(name) for name in (receiver, sender) if name is not None)


@lru_cache(KNOWN_SHAPES)
def _head_of(shape: tuple[int, ...]) -> bytes:
    return struct.pack(f"<B{len(shape)}I", len(shape), *shape)


@lru_cache(KNOWN_SHAPES)
def _shape_in(head: bytes, length: int) -> tuple[int, ...]:
    shape = struct.unpack_from(f"<{head[0]}I", head, 1)
    if 8 * math.prod(shape) != length - len(head) or max(shape, default=0) > MAX_MESSAGE_BYTES:
        raise ValueError("the array's shape and data disagree")
    return shape


def _pack_other(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        data = _head_of(value.shape) + value.astype(FLOAT, copy=False).tobytes()
        return tuple.__new__(msgpack.ExtType, (ARRAY_TYPE, data))
    if isinstance(value, np.generic):
        return value.item()
    if hasattr(type(value), "model_fields"):
        return vars(value)
    raise TypeError(f"{type(value).__name__} cannot be sent")


def _unpack_array(code: int, data: bytes) -> Any:
    if code != ARRAY_TYPE or not data or data[0] > MAX_DIMENSIONS:
        raise ValueError("not an array")
    start = 1 + 4 * data[0]
    return np.ndarray(_shape_in(data[:start], len(data)), FLOAT, data, start).astype(np.float64)


class _Packers(threading.local):
    """Making a packer costs more than packing an iterate."""

    def __init__(self) -> None:
        self.pack = msgpack.Packer(default=_pack_other).pack


_packers = _Packers()


def pack(value: Any) -> bytes:
    return _packers.pack(value)


def unpack(data: bytes) -> Any:
    try:
        return msgpack.unpackb(data, ext_hook=_unpack_array)
    except Exception as error:  # msgpack's errors share no base class.
        raise Malformed(f"not msgpack: {error}") from None


def encode(receiver: str, sender: str, kind: str, body: Any) -> bytes:
    return _packers.pack((receiver, sender, VERSION, kind, body))


def decode(frame: bytes) -> Message:
    if len(frame) > MAX_MESSAGE_BYTES:
        raise Malformed("oversized")
    parts = unpack(frame)
    if type(parts) is not list or len(parts) != 5:
        raise Malformed("not an array of five")
    receiver, sender, version, kind, body = parts
    if not (type(receiver) is type(sender) is type(kind) is str and type(version) is int):
        raise Malformed("the envelope has the wrong types")
    # A refusal is readable in every version, so that a mismatch can be told.
    if version != VERSION and kind != "refused":
        raise WrongVersion(sender, version)
    if kind in PLAIN_BODIES and type(body) is not PLAIN_BODIES[kind]:
        raise Malformed(f"the body of {kind} has the wrong type")
    return tuple.__new__(Message, parts)
