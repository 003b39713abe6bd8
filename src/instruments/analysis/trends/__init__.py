"""Trends, drifts and steps in long series."""
