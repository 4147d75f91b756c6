"""Spectral and evoked-response analyses of a site's recordings."""
