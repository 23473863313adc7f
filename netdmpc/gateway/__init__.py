"""The process that holds the plant and the clock. Private."""
