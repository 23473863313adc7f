"""Reading files of lines that may be torn anywhere, without holding them in memory."""

import csv
import json
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from io import BytesIO
from operator import itemgetter
from pathlib import Path
from typing import Any, BinaryIO

from netdmpc._errors import InputError
from netdmpc.runs import _format as names

BLOCK = 2**14
Event = dict[str, Any]


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    """A file that is not there is empty: it was never needed, or has just been pruned."""
    try:
        file: BinaryIO = path.open("rb")
    except FileNotFoundError:
        file = BytesIO()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    with file:
        yield file


def _texts(file: BinaryIO) -> Iterator[str]:
    for line in file:
        if line[-1] == 10:
            # A power cut leaves zeros, and the run may have gone on right after them.
            yield line[line.rfind(0) + 1 :].decode(errors="replace")


def whole_size(path: Path, most: int | None = None) -> int:
    """The bytes in whole lines, among the first `most`."""
    with _opened(path) as file:
        size = file.seek(0, os.SEEK_END)
        end = size if most is None else min(size, most)
        while end:
            start = file.seek(max(end - BLOCK, 0))
            if (found := file.read(end - start).rfind(b"\n")) >= 0:
                return start + found + 1
            end = start
    return 0


def trim(path: Path, most: int | None) -> None:
    if path.exists():
        os.truncate(path, whole_size(path, most))


def event_line(event: Event) -> bytes:
    return f"{json.dumps(event, default=str, skipkeys=True)}\n".encode()


def _header(file: BinaryIO, path: Path, wanted: list[str]) -> list[str]:
    """Leaves the file at its first row. A header that is torn or gone is taken to be the usual one."""
    line = file.readline(BLOCK)
    header = _cells(line.decode("utf-8-sig", errors="replace"))
    if set(header) >= set(wanted):
        return header
    # All the names are there, so some program has saved the file in another way.
    start = (line + file.read(200)).replace(b"\0", b"").lower()
    if all(name.encode() in start for name in wanted) and not line.startswith(",".join(wanted).encode()):
        raise InputError(f"{path}: line 1: must be {','.join(wanted)}, in UTF-8 and with commas")
    file.seek(0)
    return wanted


class Lines:
    """`skipped` holds the files in which a line made no sense."""

    def __init__(self, known: Iterable[str] = ()) -> None:
        self.skipped: set[Path] = set()
        # How a line ends if it is only broken by a name with a newline in it.
        cells = [names.cell(name) for name in known if "\n" in name]
        self._open_ends = tuple({c[: k + 1] for c in cells for k, mark in enumerate(c) if mark == "\n"})

    def events(self, path: Path) -> Iterator[Event]:
        with _opened(path) as file:
            for line in filter(str.strip, _texts(file)):
                try:
                    event = json.loads(line.removeprefix("\ufeff"))
                    whole = isinstance(event["step"], int) and isinstance(event["event"], str)
                except (ValueError, KeyError, TypeError, RecursionError):
                    whole = False
                if whole:
                    yield event
                else:
                    self.skipped.add(path)

    def rows(self, path: Path, first: int = 0, end: int | None = None) -> Iterator[tuple[int, Any]]:
        """Each step from `first` until before `end`, with a row's cells."""
        for step, cells in self.search(path, (lambda step, _: step < first) if first else None):
            if end is not None and step >= end:
                return
            if step >= first:
                yield step, cells

    def last_step(self, path: Path) -> int | None:
        for search in (lambda *_: True, None):
            if (step := max((step for step, _ in self.search(path, search)), default=None)) is not None:
                return step
        return None

    def search(self, path: Path, early: Callable[[int, Any], bool] | None) -> Iterator[tuple[int, Any]]:
        """The rows from shortly before the first that is not `early`, which is found by bisection."""
        with _opened(path) as file:
            wanted = names.HEADERS[path.name].strip().split(",")
            header = _header(file, path, wanted)
            low, high = file.tell(), file.seek(0, os.SEEK_END)
            # Where names hold newlines, the start of a row cannot be told from the middle of the file.
            while early and not self._open_ends and high - low > BLOCK:
                middle = file.seek((low + high) // 2)
                start = middle + len(file.readline())
                row = next(self._parsed(file, path, header, wanted), None)
                low, high = (start, high) if row and early(*row) else (low, middle)
            file.seek(low)
            yield from self._parsed(file, path, header, wanted)

    def _parsed(
        self, file: BinaryIO, path: Path, header: list[str], wanted: list[str]
    ) -> Iterator[tuple[int, Any]]:
        pick, begun = itemgetter(*map(header.index, wanted)), ""
        for text in _texts(file):
            line, begun = begun + text, ""
            if self._open_ends and line.endswith(self._open_ends) and line.count('"') % 2:
                begun = line
            elif len(cells := _cells(line)) == len(header) and (row := pick(cells))[0].isdecimal():
                if len(row[0]) < 19:
                    yield int(row[0]), row
            elif any(cells):
                self.skipped.add(path)


def _cells(line: str) -> list[str]:
    if '"' not in line:
        return line.rstrip("\r\n").split(",")
    try:
        return next(csv.reader([line]))
    except csv.Error:
        return [line]
