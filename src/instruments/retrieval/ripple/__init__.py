"""Ripple in a retrieval: finding its covariance in each spectrum, and integrating it out."""
