"""A run's results as one self-contained page."""
