"""The atmosphere for a place and time, from climatologies, weather data and users' files."""
