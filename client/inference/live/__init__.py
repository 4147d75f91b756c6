"""Using a model on a stream as it arrives."""
