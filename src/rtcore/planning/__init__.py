"""Choosing grids and line lists for a tolerance. All of it runs in NumPy, once for each setup."""
