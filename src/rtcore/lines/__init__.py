"""Spectral lines: their parameters, their shapes, and the cross-section of a list of them."""

from rtcore.lines.line_list import LineList

__all__ = ["LineList"]
