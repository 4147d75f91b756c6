"""Serving a page to this machine alone, and the live page."""
