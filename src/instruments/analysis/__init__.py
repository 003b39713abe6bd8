"""Analysing level 2: comparisons with other instruments, columns, and time series."""
