"""Signals as delimited text: Emotiv's CSV exports, stream dumps and plain tables."""
