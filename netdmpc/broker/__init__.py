"""The process that keeps the roster and the run folder. Private."""
