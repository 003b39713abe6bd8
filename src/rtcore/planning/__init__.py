"""Grids and line lists chosen for a tolerance. All of it runs in NumPy, once per setup."""
