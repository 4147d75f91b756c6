"""The analyses on a site's folder: finding its trials, and the `analyse` command."""
