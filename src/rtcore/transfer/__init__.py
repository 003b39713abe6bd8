"""Radiative transfer: the rays, and the emission and absorption along them."""
