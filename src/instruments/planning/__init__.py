"""From a setup to a forward model: choosing lines, grids and beams for a tolerance.

This runs in NumPy, once for each setup and class of geometry, and is cached on disk. Start at `builder.plan_model`.
"""
