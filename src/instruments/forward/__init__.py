"""The forward model: from a state to what the channels see, and its Jacobian, as pure JAX functions of arrays.

Nothing here reads a file or chooses a grid. `planning` builds a `ForwardModel` once, and `retrieval` runs it.
"""
