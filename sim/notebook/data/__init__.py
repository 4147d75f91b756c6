"""EEG that is in memory, through the checks and harmonisation of a site's folder."""
