"""The processes, which join mpc and net. Private."""
