"""Changing models and weights in a checked project.

A tuning is flat, so that it can be sent and saved as it is. Its keys are those of the file, joined
by dots. A soft table is a row of linear and a row of quadratic penalties, and an empty array is None.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._problems import Invalid
from netdmpc.model._project import Project
from netdmpc.model._subsystem import WEIGHTS, Coupling, Soft, Subsystem

Tuning = Mapping[str, Floats]

# The kinds of signal that each matrix has rows and columns for.
MATRICES = {"A": ("x", "x"), "B": ("x", "u"), "E": ("x", "d"), "C": ("y", "x")}
MATRICES |= {"A_self": MATRICES["A"], "C_self": MATRICES["C"]}
OPTIONAL = ("Qf", "u_safe", "x_soft", "y_soft", "soft")
NONE = np.zeros(0)


def retuned(project: Project, tunings: Mapping[str, Tuning]) -> Project:
    """Raises `Invalid` for what does not fit."""
    if not tunings:
        return project
    parts, couplings = dict(project.subsystems), {rows.address: rows for rows in project.couplings}
    for address, tuning in tunings.items():
        if address in parts:
            parts[address] = _subsystem(parts[address], tuning, parts)
        elif address in couplings:
            couplings[address] = _coupling(couplings[address], tuning)
        else:
            raise Invalid(f"there is no {address!r}")
    return dataclasses.replace(project, subsystems=parts, couplings=list(couplings.values()))


def _fitted(key: str, value: Floats, *shape: int) -> Any:
    if key in OPTIONAL and not value.size:
        return None
    if value.shape != shape or not np.isfinite(value).all():
        raise Invalid(f"{key} does not fit")
    return Soft(*value) if key.endswith("soft") else value


def _subsystem(part: Subsystem, tuning: Tuning, parts: Mapping[str, Subsystem]) -> Subsystem:
    links, fields = dict(part.links), dict[str, Any]()
    for key, value in tuning.items():
        other, _, field = key.removeprefix("from.").rpartition(".")
        if field in MATRICES and (other in links or key in "ABEC"):
            rows, columns = MATRICES[field]
            source = parts[other] if other and not field.endswith("_self") else part
            matrix = _fitted(key, value, len(part.names_of(rows)), len(source.names_of(columns)))
            if other:
                links[other] = dataclasses.replace(links[other], **{field: matrix})
            else:
                fields[key] = matrix
        elif key in WEIGHTS:
            fields[key] = _fitted(key, value, *[len(part.names_of(WEIGHTS[key]))] * 2)
        elif key in ("u_safe", "x_soft", "y_soft"):
            fields[key] = _fitted(key, value, *[2] * key.endswith("soft"), len(part.names_of(key)))
        else:
            raise Invalid(f"{key} cannot be changed")
    if "Q" in fields and part.Qf is part.Q:
        fields.setdefault("Qf", fields["Q"])
    return dataclasses.replace(part, links=links, rated=part.rated or "R_du" in fields, **fields)


def _coupling(rows: Coupling, tuning: Tuning) -> Coupling:
    terms, weights, soft = {"x": dict(rows.x), "u": dict(rows.u)}, dict(rows.weights), rows.soft
    for key, value in tuning.items():
        kind, _, member = key.partition(".")
        if member in terms.get(kind, ()):
            terms[kind][member] = _fitted(key, value, *terms[kind][member].shape)
        elif key in weights:
            weights[key] = _fitted(key, value, rows.size)
        elif key == "soft" and rows.table == "constraints":
            soft = _fitted(key, value, 2, rows.size)
        else:
            raise Invalid(f"{key} cannot be changed")
    return dataclasses.replace(rows, x=terms["x"], u=terms["u"], weights=weights, soft=soft)
