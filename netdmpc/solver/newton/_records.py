"""What the kernels of the exact metric share."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from netdmpc.native._kernel import Doubles, Integers, Offsets

# A slot's role.
KNOWN, INPUT, DEFINED, PHYSICAL = range(4)
# The piece of its cost that a variable is on: one of three that are quadratic, or a point between them.
BELOW, INSIDE, ABOVE, HELD = -1, 0, 1, 2
BOTH_WAYS = 2
# What an iteration is for: a try of an active set, or one of the three parts of a barrier step.
TRY, PREDICT, CORRECT, MEASURE = range(4)
# What follows it.
STAY, STEP, BARRIER_STEP, CROSS_OVER, GO_BACK = range(5)


class Guide(NamedTuple):
    """By slot of the shard's own variables, unless it says otherwise."""

    pitch: int
    role: Doubles
    piece: Doubles
    # The side by which a held variable may leave: `BELOW`, `ABOVE`, `BOTH_WAYS`, or zero for none.
    exits: Doubles
    # Where a variable is held, and how far past that the last step took it.
    anchor: Doubles
    excess: Doubles
    last_force: Doubles
    # The proximal weight of an input that has no weight.
    rho: Doubles
    # The sizes of the terms that make up a variable's force, and by slot of the rows, a residual.
    force_size: Doubles
    row_size: Doubles
    # By variable: the row that defines it, or −1; the variable whose size it takes, or −1; its typical size;
    # and the weight that holds it.
    row: Integers
    like: Integers
    unit: Doubles
    hold: Doubles
    # By entry of A: its variable.
    column: Offsets
    # The barrier's direction, and the iterate that it starts or goes on from.
    dy: Doubles
    dz: Doubles
    saved_y: Doubles
    saved_z: Doubles


# Network-wide sums for one iteration.
ADDED = (
    # The size of the cost's terms, and their number.
    "cost",
    "costs",
    # Variables that changed their piece, and defined ones that are held.
    "changes",
    "held",
    # Squared norms: of the inputs, of their last step, and of what rounding could move them by.
    "inputs",
    "input_step",
    "input_noise",
    # The last step as a proof of infeasibility: what it shows, what weakens it, and the bounds that give way.
    "gap",
    "leak",
    "violated",
    # The barrier's products s·z: their number, and their sum as a polynomial in the length of the step.
    "pairs",
    "constant",
    "linear",
    "quadratic",
)
# The residuals of the rows, beside their terms and beside the least real violation, and of stationarity; a
# force times its variable's unit; and one over the cost's lightest term, and over the longest step. Then what
# shards may remember differently: how far an abandoned last solve got, whether this try is cautious, and
# whether they had a warm start. Last, whether anything has a price.
LARGEST = (
    "primal",
    "breach",
    "dual",
    "work",
    "lightness",
    "crowding",
    "cut_at",
    "shortened",
    "cold",
    "priced",
)
SUMS = np.dtype([(name, np.float64) for name in ADDED + LARGEST])
Sums = Annotated[Any, SUMS]

# Each field of a solve's progress, with its value at the start.
FIELDS: dict[str, int | float] = {
    "phase": TRY,
    "action": STAY,
    # Whether this is the first iteration of the tries or of the barrier.
    "entering": 1,
    # The row of `EFFORTS`, and whether the holding weights may change now.
    "effort": 0,
    "regauge": 1,
    # The tries: those that brought nothing, and the best so far.
    "strikes": 0,
    "stalls": 0,
    "best": np.inf,
    "fewest": np.inf,
    "last_error": np.inf,
    "proved": 0,
    # With no time for the barrier: whether this try holds defined variables softly, whether it damps
    # the inputs, and whether the last one did either. The first two go on from solve to solve.
    "cautious": 0,
    "damped": 0,
    "shortened": 0,
    # Whether an exact try had to be taken back.
    "burnt": 0,
    # The barrier: its steps, the short ones in a row, and the share of its first residuals that is left.
    "steps": 0,
    "short": 0,
    "outside": 1.0,
    # Its cross-overs, the μ below which the next may come, and the bounds that last changed their mind.
    "crossings": 0,
    "cross_below": np.inf,
    "unsettled": 0.0,
    # Its number of sides, the factor on its first μ, the μ that it aims for, and the length of its step.
    "sides": 0,
    "boost": 1.0,
    "target": 0.0,
    "length": 0.0,
    # The mean size of the cost's terms: now, and where the barrier starts.
    "scale": 1.0,
    "start_scale": 1.0,
    # What an idle force is measured by: the lightest term, so that a heavy one cannot make its forces pass
    # for rounding; or with prices, the mean term.
    "idle": 0.0,
    "cold": 0,
    # Whether there are prices. A try then runs far off along any direction that has no curvature.
    "priced": 0,
    # The cost's largest size since the yardsticks last forgot the earlier iterates, and whether they do now.
    "wildest": 0.0,
    "forget": 1,
    # Whether the last try changed the active set.
    "changed": 0,
    # Whether y and z are as in the last iteration, and the rounds that a node per block has taken so far.
    "unmoved": 0,
    "exchanges": 0,
    # The settings, and the exchanges of a whole sweep.
    "sweep": 0,
    # Whether there is no time for the barrier: by the budget, or as far as the last solve got, or now.
    "tight": 0,
    "cut_at": 0.0,
    "hurried": 0,
    "tolerance": 0.0,
    "max_iterations": 0,
    "budget": 0,
}
PROGRESS = np.dtype(
    [(name, np.int64 if type(value) is int else np.float64) for name, value in FIELDS.items()]
)
Progress = Annotated[Any, PROGRESS]
