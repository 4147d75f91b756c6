"""From what any format's reader returns to an `mne.io.Raw` with standard names and no person's."""
