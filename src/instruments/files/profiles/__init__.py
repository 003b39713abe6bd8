"""Readers of retrieved profiles, from mesoline and from other instruments."""
