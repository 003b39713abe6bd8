"""Services that hold no physics: the cache, threads, progress messages and the built-in data."""
