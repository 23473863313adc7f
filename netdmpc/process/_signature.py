"""Checking that two processes describe the same network."""

import zlib

from netdmpc._problems import dotted
from netdmpc.model._project import Project
from netdmpc.net._messages import Signature
from netdmpc.project._writer import subsystem_table
from netdmpc.runs._description import fingerprint

# Processes of release 0.1 know the default metric as `overlap`, and lack this key.
AS_SET = "solver.metric, as set,"


def signature_of(project: Project) -> Signature:
    solver = project.solver
    settings = {
        AS_SET: solver.metric,
        "sample_time": project.sample_time,
        "horizon": project.horizon,
        "time": project.time,
        "network.route": project.network.route,
        "network.timeout": project.network.timeout,
        "control.delay_compensation": project.control.delay_compensation,
        # What protocol 1 began without is None by default, as it is where it is missing.
        "network.shortcuts": project.network.shortcuts or None,
        "sites": {site: sorted(table.subsystems) for site, table in project.sites.items()} or None,
        "discretisation": project.scheme if project.scheme == "collocation" else None,
    } | {f"solver.{key}": value for key, value in solver.model_dump().items()}
    settings["solver.metric"] = "overlap" if solver.metric == "auto" else solver.metric
    sizes, links, details = {}, {}, {}
    for name, part in project.subsystems.items():
        point = zlib.crc32(
            repr([value + 0.0 for value in (*part.x_op.tolist(), *part.u_op.tolist())]).encode()
        )
        sizes[name] = len(part.states), len(part.inputs), len(part.disturbances), point
        links[dotted(("subsystems", name, "from"))] = [name, *sorted(part.links)]
        if part.derived or part.measured != part.states or part.input_delay.any():
            details[name] = {
                "outputs": len(part.outputs),
                "measured": [(part.states + part.outputs).index(signal) for signal in part.measured],
                "estimator": part.estimator is not None,
                "input_delay": part.input_delay.tolist(),
            }
    links |= {dotted((rows.table, rows.name)): rows.members for rows in project.couplings}
    return Signature(
        settings=settings, sizes=sizes, links=links, details=details, versions=_versions(project)
    )


def _versions(project: Project) -> dict[str, str]:
    parts = project.subsystems
    # A subsystem that is added while running starts unplugged, whatever its file says.
    return {
        name: fingerprint(subsystem_table(parts, name, remote=False) | {"connected": None})[:8]
        for name, part in parts.items()
        if not part.remote
    }


def mismatch(theirs: Signature, ours: Signature, added: set[str]) -> str | None:
    """The first difference. They may know further subsystems, and not yet those `added` while running."""
    for key, value in ours.settings.items():
        if theirs.settings.get(key, value if key == AS_SET else None) != value:
            return f"{key} is {theirs.settings.get(key)!r} in its project and {value!r} in the broker's"
    for name, sizes in ours.sizes.items():
        other = theirs.sizes.get(name)
        if other is None and name not in added:
            return f"its project lacks the subsystem {name!r}"
        if other is not None and other[:3] != sizes[:3]:
            return (
                f"the link sizes differ: {name!r} has {other[:3]} states, "
                "inputs and disturbances in its project "
                f"and {sizes[:3]} in the broker's"
            )
        if other is not None and other != sizes:
            return f"x_op or u_op of {name!r} differs from the broker's"
        details = theirs.details.get(name, {}), ours.details.get(name, {})
        for key in sorted({*details[0], *details[1]}) if other is not None else ():
            if details[0].get(key) != details[1].get(key):
                return f"{dotted(('subsystems', name, key))} differs from the broker's"
    shared = ours.sizes.keys() & theirs.sizes.keys()
    for key in sorted(ours.links.keys() | theirs.links.keys()):
        named = [signature.links.get(key, []) for signature in (theirs, ours)]
        if not all(named) and not shared.issuperset(named[0] + named[1]):
            continue
        if shared.intersection(named[0]) != shared.intersection(named[1]):
            return f"{key} names {named[0]} in its project and {named[1]} in the broker's"
    return None
