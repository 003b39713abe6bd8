"""A retrieval as a pure function of some numbers of its setup, which JAX can transform."""
