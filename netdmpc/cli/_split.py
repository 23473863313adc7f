"""The command that cuts one large model into a project."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from netdmpc._errors import InputError
from netdmpc.cli._options import Overwrite, refuse_to_replace


def _indices(listed: str) -> list[int]:
    """Of "0-3,7"; none if it is not of that form."""
    try:
        spans = [[int(end) for end in part.split("-", 1)] for part in listed.split(",")]
    except ValueError:
        return []
    if any(not 0 <= span[-1] - span[0] < 10**6 for span in spans):
        return []
    return [index for span in spans for index in range(span[0], span[-1] + 1)]


def _groups(option: str, assignments: list[str] | None) -> dict[str, list[int]] | None:
    groups: dict[str, list[int]] = {}
    for assignment in assignments or ():
        name, _, listed = assignment.rpartition("=")
        if not name or not (indices := _indices(listed)):
            raise InputError(f"{option}: {assignment!r} is not NAME=INDICES, such as left=0-3,7")
        groups.setdefault(name, []).extend(indices)
    return groups or None


def _columns(lists: list[str] | None) -> list[int]:
    columns = []
    for listed in lists or ():
        if not (indices := _indices(listed)):
            raise InputError(
                f"--disturbances: with --parts, give columns alone, such as 2-5,7, not {listed!r}"
            )
        columns += indices
    return columns


def split(
    a: Annotated[
        str, Argument(metavar="A", help="The state matrix: a.csv, book.xlsx:A, model.npz:A or model.mat:A.")
    ],
    b: Annotated[str, Argument(metavar="B", help="The input matrix.")],
    sample_time: Annotated[float, Option(help="In seconds.")],
    horizon: Annotated[int, Option()],
    time: Annotated[Literal["continuous", "discrete"], Option(help="What the matrices are.")],
    out: Annotated[Path, Option(metavar="FILE", help="The project to write.")],
    parts: Annotated[
        int | None, Option(metavar="K", help="Find K subsystems, in place of --states and --inputs.")
    ] = None,
    states: Annotated[
        list[str] | None,
        Option(metavar="NAME=0-3,7", help="A subsystem's states, counted from 0. Repeat it."),
    ] = None,
    inputs: Annotated[
        list[str] | None, Option(metavar="NAME=0,1", help="A subsystem's inputs. Repeat it.")
    ] = None,
    disturbances: Annotated[
        list[str] | None,
        Option(metavar="NAME=2-5", help="Columns of B that are known disturbances. With --parts, just 2-5."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Cut one large (A, B) into a project of subsystems."""
    import netdmpc

    refuse_to_replace(out, overwrite)
    network = netdmpc.split(
        a,
        b,
        states=_groups("--states", states),
        inputs=_groups("--inputs", inputs),
        parts=parts,
        disturbances=_groups("--disturbances", disturbances) if parts is None else _columns(disturbances),
        sample_time=sample_time,
        horizon=horizon,
        time=time,
    )
    network.save(out)
    print(f"Wrote {out}, with all weights 1 and no bounds. Edit them, then: netdmpc check {out}")
