"""Inviting, admitting and revoking."""

VIEWS: dict = {}
ACTIONS: dict = {}
