"""Messages, links and keys. No control theory. Private."""
