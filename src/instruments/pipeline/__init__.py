"""The door to the retrieval. Commands, runs, exports and studies reach it only through this package."""
