"""Recording labelled sessions: a page shows a protocol while the EEG stream is saved."""
