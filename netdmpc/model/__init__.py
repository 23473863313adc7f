"""The plant as the controller knows it: subsystems, links and what holds at each step. No files. Private."""
