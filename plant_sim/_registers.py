"""Modbus ids, such as `holding 100 int16 scale=0.01`, and the numbers in their registers."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass

from plant_sim._driver import Reading, reading_of

BITS, WRITABLE = ("coil", "discrete"), ("holding", "coil")
TYPES = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "float32": "f", "float64": "d"}


@dataclass(frozen=True)
class Register:
    table: str
    address: int
    type: str = "uint16"
    scale: float = 1.0
    offset: float = 0.0
    # The raw value by which a device says that it has none.
    invalid: float | None = None
    unit: int | None = None
    word_order: str | None = None

    @property
    def size(self) -> int:
        return struct.calcsize(f">{TYPES[self.type]}") // 2

    @property
    def whole(self) -> bool:
        return "int" in self.type

    def decode(self, words: Sequence[int]) -> Reading:
        (raw,) = struct.unpack(f">{TYPES[self.type]}", struct.pack(f">{self.size}H", *self._ordered(words)))
        if raw == self.invalid:
            return Reading(fault=f"holds {raw}, which marks it as invalid")
        return reading_of(raw * self.scale + self.offset)

    def encode(self, value: float) -> list[int]:
        """Raises `ValueError` for what does not fit, as wrapping it round would be another command."""
        raw = (value - self.offset) / self.scale
        try:
            packed = struct.pack(f">{TYPES[self.type]}", round(raw) if self.whole else raw)
        except (struct.error, OverflowError):
            raise ValueError(f"the value is outside the range of {self.type}") from None
        return self._ordered(struct.unpack(f">{self.size}H", packed))

    def _ordered(self, words: Sequence[int]) -> list[int]:
        return list(words[::-1] if self.word_order == "little" else words)


def _option(word: str) -> tuple[str, object]:
    key, _, value = word.partition("=")
    if word in TYPES:
        return "type", word
    if key == "word_order" and value in ("big", "little"):
        return key, value
    if key == "unit" and value.isdecimal() and int(value) < 256:
        return key, int(value)
    if key in ("scale", "offset", "invalid"):
        try:
            if math.isfinite(number := float(value)) and (number or key != "scale"):
                return key, number
        except ValueError:
            pass
    raise ValueError(
        f"{word!r} is neither a type ({', '.join(TYPES)}) nor a valid scale=, offset=, invalid=, unit= "
        "or word_order="
    )


def parse_register(text: str, written: bool) -> Register:
    table, address, *rest = [*text.split(), "", ""][: max(len(text.split()), 2)]
    try:
        if table not in ("holding", "input", *BITS) or not address.isdecimal():
            raise ValueError("it must begin with holding, input, coil or discrete, and an address from 0")
        options = dict(map(_option, rest))
        if len(options) < len(rest):
            raise ValueError("it says the same thing twice")
        register = Register(table, int(address), **options)  # type: ignore[arg-type]
        if register.address + register.size > 2**16:
            raise ValueError("addresses end at 65535")
        if table in BITS and options.keys() - {"unit"}:
            raise ValueError("a bit takes only unit=")
        if written and table not in WRITABLE:
            raise ValueError("only holding registers and coils can be written")
    except ValueError as error:
        raise ValueError(f"{text!r}: {error}") from None
    return register
