"""The kinds of entry that [[retrieve]], [[uncertainty]] and [[fixed]] take, and the state elements that they build.

A kind is one subclass of `entry.Entry`, and one row of `kinds.KINDS`. CONTRIBUTING.md shows how to add one.
"""
