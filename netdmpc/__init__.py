"""Distributed model predictive control over ZeroMQ.

The public API is the names below, `netdmpc.general` and `netdmpc.examples`.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from netdmpc._version import __version__ as __version__

if _TYPE_CHECKING:
    from netdmpc._errors import InputError, RunError
    from netdmpc._status import Status
    from netdmpc.launch._simulate import simulate
    from netdmpc.mpc._controller import Controller
    from netdmpc.mpc._result import Result
    from netdmpc.operator._operator import Operator
    from netdmpc.project._network import Network, load
    from netdmpc.project._split import split
    from netdmpc.report._run import Run, load_run

__all__ = [
    "Controller",
    "InputError",
    "Network",
    "Operator",
    "Result",
    "Run",
    "RunError",
    "Status",
    "load",
    "load_run",
    "simulate",
    "split",
]

# Imported on first use, so that the command line starts at once and a broker never loads numba.
_HOMES = {
    "Controller": "mpc._controller",
    "InputError": "_errors",
    "Network": "project._network",
    "Operator": "operator._operator",
    "Result": "mpc._result",
    "Run": "report._run",
    "RunError": "_errors",
    "Status": "_status",
    "load": "project._network",
    "load_run": "report._run",
    "simulate": "launch._simulate",
    "split": "project._split",
}


def __getattr__(name: str) -> object:
    if name in ("examples", "general"):
        return _import_module(f"netdmpc.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'netdmpc' has no attribute {name!r}")
    return getattr(_import_module(f"netdmpc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
