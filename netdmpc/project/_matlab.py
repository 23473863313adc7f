"""Following a reference such as `sub(2).A` or `c{1,2}` through a MATLAB file of any version."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from netdmpc._errors import suggestion
from netdmpc._problems import Invalid
from netdmpc.project import _matlab_hdf5, _matlab_v5
from netdmpc.project._containers import listing
from netdmpc.project._matlab_value import Value

INDICES = r"\s*[0-9]{1,18}\s*(?:,\s*[0-9]{1,18}\s*)*"
STEP = re.compile(rf"\.\w+|\({INDICES}\)|\{{{INDICES}\}}")
PATH = re.compile(rf"([^.(){{}}]+)((?:{STEP.pattern})*)")


def read_mat(path: Path, reference: str | None) -> Any:
    from scipy.io import matlab

    name, steps = None, []
    if reference is not None:
        if not (match := PATH.fullmatch(reference.strip())):
            raise Invalid(f"{reference!r} is no reference such as A, model.A, sub(2).A or c{{1,2}}")
        name, steps = match[1], STEP.findall(match[2])
    if matlab.matfile_version(str(path))[0] == 2:
        with _matlab_hdf5.open_file(path) as file:
            return _follow(*_matlab_hdf5.variable(file, name), steps)
    return _follow(*_matlab_v5.variable(path, name), steps)


def _follow(where: str, value: Value, steps: list[str]) -> Any:
    for step in steps:
        _refuse_foreign(where, value)
        if step[0] == ".":
            value = _field(where, value, step[1:])
        elif value.kind == ("struct" if step[0] == "(" else "cell"):
            value = value.element(_position(where, value, step))
        else:
            advice = {"struct": f"; write {where}({step[1:-1]})", "cell": f"; write {where}{{{step[1:-1]}}}"}
            raise Invalid(f"{_describe(where, value)}, which takes no {step}{advice.get(value.kind, '')}")
        where += step
    while value.kind == "struct":
        value, where = _field(where, value, None), f"{where}.{value.fields[0]}"
    _refuse_foreign(where, value)
    if value.kind == "cell":
        raise Invalid(f"{_describe(where, value)}; choose one cell, as in {where}{{1}}")
    # MATLAB's [] is the empty list of a project file, which fits any number of rows.
    return np.zeros(0) if value.shape == (0, 0) else value.numbers()


def _describe(where: str, value: Value) -> str:
    kind = "matrix" if value.kind == "numbers" else f"{value.kind} array"
    return f"{where} is a {'×'.join(map(str, value.shape))} {kind}"


def _refuse_foreign(where: str, value: Value) -> None:
    if value.kind == "object":
        raise Invalid(_matlab_v5.OBJECT)
    if value.kind in ("text", "complex"):
        raise Invalid(
            f"{where} holds {'text' if value.kind == 'text' else 'complex numbers'}, not real numbers"
        )


def _field(where: str, value: Value, name: str | None) -> Value:
    if value.kind != "struct":
        raise Invalid(f"{_describe(where, value)}, and has no field {name!r}")
    if (count := math.prod(value.shape)) != 1:
        example = f"; choose one element, as in {where}(1){f'.{name}' if name else ''}"
        raise Invalid(_describe(where, value) + example * (count > 0))
    fields = sorted(value.fields)
    if not fields:
        raise Invalid(f"{where} is a struct with no fields")
    if name is None and len(fields) > 1:
        raise Invalid(f"{where} is a struct; name one of its fields after a dot: {listing(fields)}")
    if name is not None and name not in fields:
        raise Invalid(f"{where} has no field {name!r}, only {listing(fields)}{suggestion(name, fields)}")
    return value.field(name or fields[0])


def _position(where: str, value: Value, step: str) -> int:
    """Column by column. As in MATLAB, the last index runs over all the remaining dimensions."""
    indices = [int(index) - 1 for index in step[1:-1].split(",")]
    shape, last = value.shape + (1,) * len(indices), len(indices) - 1
    sizes = (*shape[:last], math.prod(shape[last:]))
    if not all(0 <= index < size for index, size in zip(indices, sizes, strict=True)):
        raise Invalid(f"{_describe(where, value)}, and has no {step}; MATLAB counts from 1")
    return sum(index * math.prod(sizes[:k]) for k, index in enumerate(indices))
