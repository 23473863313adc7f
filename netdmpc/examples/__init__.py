"""Example projects, and generators of large networks."""

from netdmpc.examples._generators import power_grid, random_network, random_state
from netdmpc.examples._shipped import NAMES, path

__all__ = ["NAMES", "path", "power_grid", "random_network", "random_state"]
