"""The process that controls one subsystem, or a shard of them. Private."""
