"""Marking Python functions as kernels.

Calling a kernel does not run it. It gives a `Call`, which `fuse` joins with others into something that runs.
numba takes over 100 MB in every process that imports it, so only the compiler does, and reads these marks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Generic, ParamSpec, TypeVar, cast

# Pointers, with no length and no bounds check. Reals are of either precision.
Doubles = Annotated[Any, "float64"]
Singles = Annotated[Any, "float32"]
Integers = Annotated[Any, "int64"]
Offsets = Annotated[Any, "int32"]
Reals = Annotated[Any, None]

P = ParamSpec("P")
Function = TypeVar("Function", bound=Callable[..., Any])

# By module.
KERNELS: dict[str, list["Kernel[...]"]] = {}


class Kernel(Generic[P]):
    """Its parameters are pointers, records, numbers, or named tuples of those."""

    def __init__(self, function: Callable[P, None], real: str, reassociate: bool) -> None:
        self.function, self.real, self.reassociate = function, real, reassociate
        self.symbol = f"{function.__module__}.{function.__name__}.{real}"
        KERNELS.setdefault(function.__module__, []).append(self)

    def __call__(self, *arguments: P.args, **_: P.kwargs) -> "Call":
        return Call(self, arguments)


@dataclass(frozen=True)
class Call:
    kernel: Kernel[...]
    arguments: tuple[Any, ...]


# Threads, sparse factors and a user's own functions are plain Python.
Step = Call | Callable[[], None]


def kernel(function: Callable[P, None]) -> Kernel[P]:
    return Kernel(function, "float64", reassociate=False)


def kernels(function: Callable[P, None], *reals: str) -> dict[str, Kernel[P]]:
    """One for each type of `Reals`."""
    return {real: Kernel(function, real, reassociate=False) for real in reals}


def summing_kernel(function: Callable[P, None]) -> Kernel[P]:
    """A kernel whose sums may be taken in any order, so that they can be vectorised."""
    return Kernel(function, "float64", reassociate=True)


def inlined(function: Function) -> Function:
    """A function that kernels may call. To Python it stays what it was."""
    cast(Any, function).inlined = True
    return function


@dataclass(frozen=True)
class Primitive:
    """Stands for the compiler's intrinsic of this name."""

    name: str

    def __call__(self, *_: Any) -> Any:
        raise TypeError(f"{self.name} works inside kernels only")
