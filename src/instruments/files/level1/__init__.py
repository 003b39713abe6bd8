"""Readers of calibrated spectra."""
