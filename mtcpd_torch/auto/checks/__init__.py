"""Checks of the best fit against further fits, and against the data itself."""
