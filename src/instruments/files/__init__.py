"""Readers and writers of the formats that users bring and take away."""
