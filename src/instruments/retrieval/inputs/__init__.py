"""From a measurement as its file states it to the arrays that a retrieval needs."""
