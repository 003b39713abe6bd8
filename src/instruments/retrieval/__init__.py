"""The steps from one measurement to its level 2. The package `instruments.pipeline` puts them together."""
