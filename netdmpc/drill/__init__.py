"""Rehearsing faults on real processes. Nothing in the control path imports this. Private."""
