"""Writing a file so that it is never left half written."""
