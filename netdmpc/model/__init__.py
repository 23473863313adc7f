"""Projects: reading, checking, discretising. No solver. Private."""
