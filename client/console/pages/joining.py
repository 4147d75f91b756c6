"""Joining a federation, and confirming the other sites."""

from typing import Any

VIEWS: dict[str, Any] = {}
ACTIONS: dict[str, Any] = {}
