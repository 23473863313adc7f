"""Starting a closed loop on this machine, in one process or in many. Private."""
