"""Compiling kernels, linking them and calling them. No mathematics. Private."""
