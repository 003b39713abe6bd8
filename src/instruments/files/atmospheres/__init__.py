"""Readers of atmospheres, weather data and a priori climatologies."""
