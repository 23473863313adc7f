"""Algorithm 5, the distributed initialization of the metric."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeVar

from netdmpc.solver._communicator import Communicator, Rounds

Factor = TypeVar("Factor")

# Block -> other block -> a part of the metric, in whatever form the rule keeps it.
Parts = dict[str, dict[str, Any]]
# Patch -> the digest of its matrix, and how to factor that.
Matrices = dict[int, tuple[str, Callable[[], Factor]]]


class Rule(Protocol[Factor]):
    """A way to choose the metric."""

    def choose(self) -> Rounds[Parts]: ...
    def add_up(self, received: Parts) -> Rounds[Matrices[Factor]]: ...


def distributed_initialization(
    communicator: Communicator, rule: Rule[Factor], known: Mapping[str, Factor]
) -> Rounds[dict[int, tuple[str, Factor]]]:
    """This shard's factors of L, each with its digest. Those that are `known` are kept."""
    # 1. Each block i chooses L_Mi = blkdiag(…, L_Mi,j, …) ⪰ A_Mi H_i⁻¹ A_Miᵀ.
    chosen = yield from rule.choose()
    # 2. It sends L_Mi,j to each j in M_i, and receives L_Mj,i from each j in N_i.
    received = yield from communicator.deliver((i, j, chosen[i][j]) for i in chosen for j in chosen[i])
    # 3. L_i = Σ_j L_Mj,i.
    del chosen
    matrices = yield from rule.add_up(received)
    factors = {}
    for patch in list(matrices):
        # One at a time, since a matrix is as large as its factor.
        key, factor = matrices.pop(patch)
        factors[patch] = key, known.get(key) or factor()
    return factors
