"""How many threads a process should use."""

import os


def available_threads() -> int:
    """`NETDMPC_THREADS`, or else the cores that this process may use."""
    chosen = os.environ.get("NETDMPC_THREADS", "")
    if chosen.isdecimal() and int(chosen) > 0:
        return int(chosen)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
