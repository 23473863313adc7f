"""Collecting all of a file's errors, so that they are told at once."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from netdmpc._errors import InputError

Key = tuple[str | int, ...]
MOST_TOLD = 40


class Invalid(Exception):
    """A value is wrong. Whoever catches this knows its file and key."""


def dotted(key: Key) -> str:
    """A key as it is written in TOML."""
    text = ""
    for part in key:
        if isinstance(part, int):
            text += f"[{part}]"
        else:
            text += "." + (part if re.fullmatch(r"[\w-]+", part) else json.dumps(part, ensure_ascii=False))
    return text.removeprefix(".")


class Problems:
    """The errors found in `source`. Files that it names lie in `folder`; None forbids them."""

    def __init__(self, source: str = "", folder: Path | None = None) -> None:
        self.source, self.folder = source, folder
        self.lines: list[str] = []

    def add(self, key: Key, cause: str) -> None:
        self.lines.append(": ".join(part for part in (self.source, dotted(key), cause) if part))

    @contextmanager
    def at(self, *key: str | int) -> Iterator[None]:
        try:
            yield
        except Invalid as error:
            self.add(key, str(error))

    def check(self) -> None:
        if self.lines:
            lines = list(dict.fromkeys(self.lines))
            more = [f"and {len(lines) - MOST_TOLD} more"] * (len(lines) > MOST_TOLD)
            raise InputError("\n".join(lines[:MOST_TOLD] + more))
