"""Deciding on a study or query, with what it would reveal in plain words."""
