"""What is legal in a project but will hurt."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, sparse

from netdmpc._graph import islands
from netdmpc._problems import dotted
from netdmpc.model._calendar import date_of
from netdmpc.model._discretise import own_matrix
from netdmpc.model._partition import reads
from netdmpc.model._project import Project
from netdmpc.model._subsystem import Subsystem

LARGE_DISCRETISATION_ERROR = 0.1
# How far the terms of a state equation may be from cancelling at the target.
EQUILIBRIUM_TOLERANCE = 0.01
MOST_OF_A_KIND = 5
MOST_STATES_INTEGRATED = 600

Parts = dict[str, Subsystem]


def overview(project: Project) -> str:
    parts = project.subsystems.values()
    counts = {
        "subsystems": len(parts),
        "links": sum(len(part.links) for part in parts),
        "islands": len(islands(reads(project))),
        "states": sum(len(part.states) for part in parts),
        "inputs": sum(len(part.inputs) for part in parts),
        "outputs": sum(len(part.outputs) for part in parts),
        "estimators": sum(part.estimator is not None for part in parts),
        "constraints and costs": len(project.couplings),
        "events": len(project.events),
    }
    sizes = ", ".join(f"{word}: {count}" for word, count in counts.items() if count)
    timing = f"{project.time} time, sampled every {project.sample_time:g} s, horizon {project.horizon}"
    if project.scheme == "collocation":
        growth = project.holding and project.holding.growth
        why = f", since held would make the model grow by {growth - 1:.2%} a step" if growth else ""
        timing += f"\ndiscretisation: collocation{why}"
    if project.start is not None:
        timing += f"\nstart: {_date(project, project.start)}, time zone: {project.timezone}"
    elif project.timezone != "UTC":
        timing += f"\nstart: none, time zone: {project.timezone}"
    return f"{timing}\n{sizes}"


def _date(project: Project, instant: float) -> str:
    return date_of(instant, project.timezone).isoformat(" ")


def _coverage(project: Project) -> Iterator[str]:
    if (start := project.start) is None:
        return
    end = start + (project.horizon - 1) * project.sample_time
    for key, series in project.all_series():
        for times in (part.times for part in series.timed if part.dated and not part.period):
            if times[0] > start:
                when = _date(project, times[0])
                yield f"{dotted(key)}: begins at {when}, after the start; its first row holds until then"
            if times[-1] < end:
                where = "before the start" if times[-1] < start else "within the first horizon"
                yield f"{dotted(key)}: ends at {_date(project, times[-1])}, {where}; its last row then holds"


def warnings(project: Project) -> list[str]:
    parts = {name: part for name, part in project.subsystems.items() if part.connected and not part.remote}
    found = [[project.instability]] if project.instability else []
    for check in (_time_base, _discretisation, _start, _safe_input, _free_bounds, _prices, _dead_time):
        found.append(
            [
                f"{dotted(('subsystems', name))}{text}"
                for name in parts
                for text in check(project, parts, parts[name])
            ]
        )
    found.append(list(_coverage(project)))
    if parts and not any(part.remote for part in project.subsystems.values()):
        found.append(list(_equilibrium(project, parts)))
    return [
        line
        for lines in found
        for line in lines[:MOST_OF_A_KIND]
        + [f"and {len(lines) - MOST_OF_A_KIND} more like this"] * (len(lines) > MOST_OF_A_KIND)
    ]


def _time_base(project: Project, parts: Parts, part: Subsystem) -> Iterator[str]:
    poles = np.linalg.eigvals(own_matrix(part, parts))
    if project.time == "discrete" and part.A.any() and (poles.real.max() < 1e-9 or poles.real.min() < -1):
        yield '.A: looks continuous (its eigenvalues lie to the left), but time = "discrete"'
    if project.time == "continuous" and poles.real.min() > 0.3 and 0.7 < np.abs(poles).max() < 1.05:
        yield '.A: looks discrete (its eigenvalues lie near 1), but time = "continuous"'


def _discretisation(project: Project, parts: Parts, part: Subsystem) -> Iterator[str]:
    """One step of the controller's model against the exact step of the subsystem with its neighbours."""
    around = [part.name, *(name for name in part.links if name in parts)]
    sizes = [len(parts[name].states) for name in around]
    if project.scheme != "held" or part.transfer or len(around) == 1 or sum(sizes) > MOST_STATES_INTEGRATED:
        return
    blocks = [
        [
            own_matrix(parts[i], parts)
            if i == j
            else parts[i].links[j].A
            if j in parts[i].links
            else np.zeros((n, m))
            for j, m in zip(around, sizes, strict=True)
        ]
        for i, n in zip(around, sizes, strict=True)
    ]
    # Balanced, so that the units of the states do not decide.
    joint, (scale, _) = linalg.matrix_balance(np.block(blocks), permute=False, separate=True)
    exact = linalg.expm(joint * project.sample_time)[: sizes[0]]
    model = project.discrete(part.name, parts)
    held = np.hstack([model.A[name] for name in around]) * scale / scale[: sizes[0], None]
    error = np.linalg.norm(held - exact) / max(np.linalg.norm(exact), np.linalg.norm(held))
    if error > LARGE_DISCRETISATION_ERROR:
        yield (
            f": a discretisation error of {error:.0%}, from holding its "
            'neighbours\' states for a sample; shorten sample_time, or set discretisation = "collocation"'
        )


def _start(project: Project, parts: Parts, part: Subsystem) -> Iterator[str]:
    low, high, least, most, down, up = (
        part.signals[k].at(0) for k in ("x_min", "x_max", "u_min", "u_max", "du_min", "du_max")
    )
    for k in np.flatnonzero((part.x0 < low) | (part.x0 > high))[: part.x_soft is None]:
        yield (
            f".x0: {part.states[k]!r} starts at {part.x0[k]:g}, "
            f"outside its hard bounds [{low[k]:g}, {high[k]:g}]; "
            "unless it can return in one step the problem is infeasible, which x_soft avoids"
        )
    for k in np.flatnonzero((part.u_prev + up < least) | (part.u_prev + down > most))[:1]:
        yield (
            f".u_prev: {part.inputs[k]!r} cannot get from {part.u_prev[k]:g} "
            "into its bounds within its rate limit"
        )


def _safe_input(project: Project, parts: Parts, part: Subsystem) -> Iterator[str]:
    safe = part.u_safe
    if (
        safe is not None
        and ((safe < part.signals["u_min"].at(0)) | (safe > part.signals["u_max"].at(0))).any()
    ):
        yield ".u_safe: lies outside the input bounds, and will be clipped to them"


def _free_bounds(project: Project, parts: Parts, part: Subsystem) -> Iterator[str]:
    for kind, soft in (("x", part.x_soft), ("y", part.y_soft)):
        bounded = np.isfinite([part.signals[f"{kind}_{side}"].at(0) for side in ("min", "max")]).any(axis=0)
        for k in np.flatnonzero(bounded & (soft.linear + soft.quadratic == 0))[:1] if soft else ():
            name = part.names_of(kind)[k]
            yield f".{kind}_soft: breaking the bounds of {name!r} costs nothing, so they have no effect"


def _prices(project: Project, parts: Parts, part: Subsystem) -> Iterator[str]:
    price, unweighted = part.signals["u_price"].rows, part.R.diagonal() + part.R_du.diagonal() == 0
    for key, pays in (("u_min", price > 0), ("u_max", price < 0)):
        for k in np.flatnonzero(pays.any(axis=0) & unweighted & np.isinf(part.signals[key].at(0)))[:1]:
            yield f".u_price: {part.inputs[k]!r} has no weight and no {key}, so the cost may have no minimum"


def _dead_time(project: Project, parts: Parts, part: Subsystem) -> Iterator[str]:
    view = project.horizon * project.sample_time
    for k in np.flatnonzero(part.input_delay >= view)[:1]:
        yield f".input_delay: {part.inputs[k]!r} acts only after the horizon, so it will not be used"
    for k, (transfer, _, _) in enumerate(part.transfer.paths if part.transfer else ()):
        if transfer.delay >= view and transfer.input in project.subsystems[transfer.source].inputs:
            yield f".transfer[{k}].delay: is beyond the horizon, so the controller plans without this effect"


def _equilibrium(project: Project, parts: Parts) -> Iterator[str]:
    """Can the plant rest at its targets, when signals with no weight are free to help?"""
    starts, size = {}, 0
    for name, part in parts.items():
        starts[name], size = size, size + len(part.states) + len(part.inputs) + len(part.disturbances)
    target, free, entries = [], [], []
    labels: list[tuple[str, str]] = []
    for name, part in parts.items():
        target += [
            part.signals["x_ref"].at(0) - part.x_op,
            part.signals["u_ref"].at(0) - part.u_op,
            part.signals["disturbance"].at(0),
        ]
        free += [
            part.Q.diagonal() == 0,
            (part.R.diagonal() == 0) | project.control.offset_free,
            np.zeros(len(part.disturbances), bool),
        ]
        own = own_matrix(part, parts) - (project.time == "discrete") * np.eye(len(part.A))
        blocks = {j: np.hstack([link.A, link.B, link.E]) for j, link in part.links.items() if j in parts}
        for other, block in {name: np.hstack([own, part.B, part.E]), **blocks}.items():
            row, column = np.nonzero(block)
            entries.append((block[row, column], row + len(labels), column + starts[other]))
        labels += [(name, state) for state in part.states]
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    matrix = sparse.csc_array((values, (rows, columns)), shape=(len(labels), size))
    point, movable = np.concatenate(target), np.flatnonzero(np.concatenate(free))
    if len(movable):
        point[movable] -= sparse.linalg.lsqr(
            matrix[:, movable], matrix @ point, atol=1e-12, btol=1e-12, iter_lim=2000
        )[0]
    terms = abs(matrix) @ abs(point)
    drifting = np.flatnonzero(abs(matrix @ point) > EQUILIBRIUM_TOLERANCE * terms + 1e-8 * terms.max())
    for name, state in dict(labels[k] for k in drifting).items():
        yield (
            f"{dotted(('subsystems', name, 'x_ref'))}: the target is no equilibrium: "
            "with u_ref and the disturbance, "
            f"{state!r} does not stay there, so the loop will settle somewhere else"
        )
