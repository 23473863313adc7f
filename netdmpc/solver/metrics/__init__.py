"""The metrics L: how each is chosen, factored and applied."""
