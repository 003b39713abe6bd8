"""Setup files: their schema, how they are loaded, and the built-in instruments."""
