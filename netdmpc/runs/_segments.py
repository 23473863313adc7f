"""A long run's records in pieces. The first is the run folder itself, so no file ever has to move."""

import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

from netdmpc.runs import _format as names
from netdmpc.runs._lines import whole_size


def segment_path(folder: Path, first: int) -> Path:
    """Of the segment that holds the steps from `first` on."""
    return folder / names.SEGMENTS / f"{first:012}" if first else folder


def segments(folder: Path) -> list[int]:
    """The first step of each, in order."""
    later = []
    with suppress(FileNotFoundError, NotADirectoryError):
        later = [int(name) for name in os.listdir(folder / names.SEGMENTS) if name.isdecimal()]
    return [0] * (not later or (folder / names.STEPS).exists()) + sorted(later)


def covering(folder: Path, first: int, end: int | None) -> list[Path]:
    """The segments with steps from `first` until before `end`; at least one."""
    starts = segments(folder)
    begin = max((start for start in starts if start <= first), default=starts[0])
    chosen = [start for start in starts if start > begin and (end is None or start < end)]
    return [segment_path(folder, start) for start in (begin, *chosen)]


def sizes(segment: Path) -> dict[str, int]:
    return {name: (segment / name).stat().st_size for name in names.HEADERS if (segment / name).exists()}


def shortfalls(segment: Path, expected: dict[str, int]) -> dict[str, int]:
    """The bytes that each file has lost."""
    lost = {name: expected[name] - whole_size(segment / name) for name in names.HEADERS if name in expected}
    return {name: count for name, count in lost.items() if count > 0}


def remove(folder: Path, first: int) -> None:
    segment = segment_path(folder, first)
    for name in names.HEADERS:
        (segment / name).unlink(missing_ok=True)
    if first:
        with suppress(OSError):  # Someone's own files may be in it.
            segment.rmdir()


def prune(folder: Path, most_bytes: float, oldest_step: float) -> Iterator[tuple[int, int]]:
    """Remove the oldest segments, never the last. Gives the first and last step of each."""
    starts = segments(folder)
    taken = [sum(sizes(segment_path(folder, start)).values()) for start in starts]
    for k, (start, end) in enumerate(pairwise(starts)):
        if sum(taken[k:]) <= most_bytes and end > oldest_step:
            return
        remove(folder, start)
        yield start, end - 1
