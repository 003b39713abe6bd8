"""From a setup and spectra to profiles."""
