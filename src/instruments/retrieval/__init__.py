"""From a measurement to level 2: screening it, running the compiled retrieval, and labelling the results.

Users come in through `api.Retrieval`. The workbench, runs and commands use its `pipeline.Pipeline`.
"""
