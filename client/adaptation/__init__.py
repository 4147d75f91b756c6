"""Fitting the shared model to a new person, and to a site."""
