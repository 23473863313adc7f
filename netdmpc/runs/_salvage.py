"""A stand-in for a project of which no copy is left, so that the records still open."""

from collections import defaultdict
from contextlib import suppress
from itertools import islice
from pathlib import Path

from netdmpc.model._project import Project
from netdmpc.project._loading import read_project
from netdmpc.runs import _format as names
from netdmpc.runs._lines import Lines
from netdmpc.runs._segments import covering

ROWS_SAMPLED = 100_000


def stand_in(folder: Path) -> Project:
    """Each signal counts as a state of a remote subsystem, since the records do not say which are inputs."""
    signals: dict[str, dict[str, None]] = defaultdict(dict)
    sample_time = 1.0
    places = folder, *names.site_folders(folder)
    for segment in (segment for place in places for segment in covering(place, 0, None)[-2:]):
        for step, (_, time, name, signal, _) in islice(
            Lines().rows(segment / names.TRAJECTORY), ROWS_SAMPLED
        ):
            with suppress(ValueError, ZeroDivisionError):
                sample_time = float(f"{float(time) / step:.12g}") or sample_time
            if name and signal:
                signals[names.name_in(name)][names.name_in(signal)] = None
    parts = {name: {"remote": True, "states": list(own)} for name, own in signals.items()}
    table = {"sample_time": sample_time, "horizon": 1, "time": "discrete"}
    nothing = {"unknown": {"remote": True, "states": ["unknown"]}}
    return read_project(table | {"subsystems": parts or nothing}, str(folder / names.TRAJECTORY))
