"""The pages on what was read, and on people and labels."""

from typing import Any

VIEWS: dict[str, Any] = {}
ACTIONS: dict[str, Any] = {}
