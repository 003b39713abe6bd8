"""Optimal estimation for a sequence of states that the prior links."""
