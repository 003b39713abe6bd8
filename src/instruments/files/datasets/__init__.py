"""Labelled arrays, in memory and in netCDF, HDF and MATLAB files."""
