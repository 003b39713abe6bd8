"""Checks of a fit: which channels are bad, whether the model explains the rest, and what remains doubtful."""
