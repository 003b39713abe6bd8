"""Running the model: compiled programs, their shapes and their cache, batches, and memory."""
