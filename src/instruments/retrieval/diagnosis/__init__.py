"""The test that looks for the cause of a residual, among the parameters that a setup does not retrieve."""
