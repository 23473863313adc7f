"""The layout that the kernels and their callers share.

Each variable and each row has N + 1 consecutive slots in a plane: stage −1, then the N stages.
"""

# `terms`: all that may change between solves.
TARGET, LOWER, UPPER, SOFT_LOWER, SOFT_UPPER, SOFT_LINEAR, SOFT_QUADRATIC = range(7)
TERM_PLANES = 7
# `primal`. FORCE is Aᵀz. A variable minimises ½(y − AIM)²/COMPLIANCE + FORCE·y: its own WEIGHT and
# the proximal term ½·RHO·(y − CENTRE)² in one. GAUGE is its weight in the stopping rule.
Y, LAST_Y, FORCE, LAST_FORCE, AIM, COMPLIANCE, WEIGHT, RHO, CENTRE, GAUGE, WATCHED, MOVE_GAUGE = range(12)
PRIMAL_PLANES = 12
# `dual`. Z is the extrapolated multiplier, and STEP is L⁻¹·RESIDUAL.
Z, LAST_Z, MULTIPLIER, RESIDUAL, LAST_RESIDUAL, STEP, LAST_STEP, RHS = range(8)
DUAL_PLANES = 8
# The number of the referee's `Sums`.
SUMS = 12

# A line of a tape: the address of a kernel, then its arguments.
TAPE_WIDTH = 10

# The kernels read and write whole vectors with no bounds check, so arrays end in SLACK spare entries.
VECTOR_BYTES = 64
SLACK = 32
