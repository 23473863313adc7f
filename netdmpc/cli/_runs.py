"""Commands that run a closed loop on this machine, and report on it."""

import sys
from functools import partial
from itertools import count
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from netdmpc._errors import InputError, RunError, printable
from netdmpc.cli._options import Bind, File, Keys, Overwrite, Realtime, Shadow
from netdmpc.cli._printing import progress, summary, table

Out = Annotated[Path | None, Option(metavar="DIR", help="The run folder. Default: a new one under runs/.")]
Steps = Annotated[int, Option(min=1, metavar="K", help="How many sampling instants.")]


def _new_folder(name: str) -> Path:
    return next(path for k in count(1) if not (path := Path("runs") / f"{name}-{k}").exists())


def _announce(endpoint: str, processes: int) -> None:
    print(f"{processes} processes, with the broker at {endpoint}", file=sys.stderr, flush=True)


def run(
    file: File,
    steps: Steps = 100,
    out: Out = None,
    processes: Annotated[
        int | None, Option(min=1, metavar="P", help="Spread the subsystems over this many nodes.")
    ] = None,
    in_process: Annotated[bool, Option("--in-process", help="No other process and no sockets.")] = False,
    realtime: Realtime = False,
    shadow: Shadow = False,
    bind: Bind = None,
    keys: Keys = None,
    overwrite: Overwrite = False,
) -> None:
    """Run the closed loop: a broker, the plant, and a node per subsystem."""
    from netdmpc.process._lifecycle import log_as, stopping
    from netdmpc.project._loading import load_project
    from netdmpc.runs._bill import is_priced
    from netdmpc.runs._description import read_description

    if in_process and (processes or bind):
        raise InputError("--in-process goes with neither --processes nor --bind")
    project, folder = load_project(file), out or _new_folder(file.stem)
    project = project.with_settings("plant", shadow=True) if shadow else project
    log_as("launcher", as_json=False, quiet=True)
    with stopping() as stop, progress(steps) as show:
        if in_process:
            from netdmpc.launch._simulate import run_in_process

            run_in_process(project, steps, folder, overwrite, stop, realtime=realtime, progress=show)
        else:
            from netdmpc.launch._launcher import run_networked

            run_networked(
                project,
                steps,
                folder,
                overwrite,
                stop,
                realtime=realtime,
                processes=processes,
                bind=bind or "tcp://127.0.0.1:*",
                keys=keys,
                listening=_announce,
                progress=show,
            )
    description, _ = read_description(folder)
    if description is None:
        raise RunError(f"{folder}: the run folder is damaged")
    figures, bill = description["summary"], None
    if is_priced(project):
        from netdmpc.report._run import load_run

        bill = load_run(folder).bill
    print(f"{summary(figures, bill)}\nrun folder          {folder}")
    if stop:
        print("Interrupted.", file=sys.stderr)
        raise Exit(128 + stop.signal)
    if not figures["statuses"].keys() - {"safe_input"}:
        raise RunError("no node ever gave an input")


def demo(out: Out = None, steps: Steps = 100, overwrite: Overwrite = False) -> None:
    """Run a four-area power network on real processes."""
    from netdmpc import examples

    print("Four power areas meet five load steps. The first run also compiles the kernels.", flush=True)
    folder = out or _new_folder("demo")
    run(examples.path("power"), steps, folder, overwrite=overwrite)
    report(folder)


def report(
    folder: Annotated[Path, Argument(metavar="DIR", help="A run folder.")],
    project: Annotated[
        Path | None, Option(metavar="FILE", help="The full project, if the broker had only part.")
    ] = None,
    since: Annotated[
        str | None, Option(metavar="WHEN", help="From this step, duration (36h) or date (2027-03-28T06:00).")
    ] = None,
    until: Annotated[str | None, Option(metavar="WHEN", help="Until just before this one.")] = None,
    last: Annotated[
        str | None, Option(metavar="SPAN", help="Only the last steps (500) or time (24h).")
    ] = None,
    follow: Annotated[
        bool, Option("--follow", help="Keep the open page up to date, until the run ends or Ctrl-C.")
    ] = False,
) -> None:
    """Write DIR/report.html, which needs no network."""
    import netdmpc
    from netdmpc.process._lifecycle import stopping
    from netdmpc.report import _follow
    from netdmpc.runs._format import REPORT

    network = netdmpc.load(project) if project else None
    load = partial(netdmpc.load_run, folder, network, since=since, until=until, last=last)
    announce = partial(print, f"report              {folder / REPORT}", flush=True)
    if follow:
        with stopping() as stop:
            _follow.follow(folder, load, lambda: stop, announce)
    else:
        load().write_report(folder / REPORT)
        announce()


def drill(
    file: Annotated[
        str | None, Argument(metavar="[FILE]", help="A drill file, or a shipped drill. Default: list those.")
    ] = None,
    out: Out = None,
    slower: Annotated[
        int,
        Option(
            min=1,
            max=1000,
            metavar="K",
            help="Stretch the period and the timeout K times, for a slow machine.",
        ),
    ] = 1,
    patient: Annotated[
        bool, Option("--patient", help="Count time as if each process had a core, for a busy machine.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Rehearse faults on real processes, and judge the outcome."""
    from netdmpc.drill._director import perform
    from netdmpc.drill._script import load_drill, shipped
    from netdmpc.process._lifecycle import stopping

    if file is None:
        print(table(("drill", ""), [(name, load_drill(name).table.description) for name in shipped()]))
        return
    script = load_drill(file, slower)
    folder = out or _new_folder(f"drill-{Path(file).stem}")
    print(printable(script.table.description or file), flush=True)
    with stopping() as stop, progress(script.table.steps) as show:
        verdicts = perform(script, folder, overwrite, stop, show, patient)
    if stop:
        raise Exit(128 + stop.signal)
    print(
        table(
            ("", "expectation", "measured"),
            [("PASS" if v.passed else "FAIL", v.expectation, v.measured) for v in verdicts],
        )
    )
    report(folder)
    if not all(verdict.passed for verdict in verdicts):
        raise Exit(1)
