"""The estimate of one measurement: its problem, the solve, and all that derives from the solution."""
