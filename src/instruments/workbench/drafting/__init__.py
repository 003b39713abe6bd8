"""A first setup, drafted from a spectrum."""
