"""Long runs over many files, which can be resumed and spread over a cluster."""
