"""Argument parsing and printing. Private: the commands are the interface.

Each command imports what it needs when it runs, so that `--help` answers at once.
"""

from netdmpc.cli._main import main

__all__ = ["main"]
