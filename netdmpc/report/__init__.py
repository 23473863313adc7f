"""Pictures of a run. Private."""
