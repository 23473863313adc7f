"""Sizes past which input is refused, before memory is taken for it."""

MAX_HORIZON = 1000
MAX_SIGNALS = 1000  # states, inputs, disturbances or outputs of one subsystem
MAX_FACTOR_ENTRIES = 50_000_000  # horizon × (states + inputs)² of one subsystem
MAX_DELAY_STEPS = 10_000
MAX_ORDER = 20  # of a transfer function
MAX_SUBSYSTEMS = 100_000
MAX_FILE_BYTES = 256 * 2**20
MAX_ARRAY_ENTRIES = 25_000_000
MAX_NESTING = 12
# A bound of this size or more is no bound.
INFINITY = 1e19
