"""Names for types that all the packages use."""

from collections.abc import Callable
from typing import Any

Json = dict[str, Any]
Say = Callable[[str], None]  # takes news of long work: a terminal prints it, and a page can show it
