"""Streams of EEG, and using a model on one as it arrives."""
