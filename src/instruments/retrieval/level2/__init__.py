"""Giving the arrays of a retrieval their names, dimensions and units."""
