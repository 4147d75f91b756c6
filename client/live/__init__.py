"""Streams: using a model live, and recording labelled sessions."""
