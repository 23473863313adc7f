"""The process that sends commands to a running system. Private."""
