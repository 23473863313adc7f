"""Bundles for the tools that start processes. Private."""
