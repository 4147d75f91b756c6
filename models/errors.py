"""The error that a user can mend. It lives in the lowest package so that all can raise it."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A file, key or flag is wrong. The message names the cause and the remedy."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that points from a wrong word to the right ones."""
    by_lower = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1)
    guess = f"Did you mean {by_lower[close[0]]!r}? " if close else ""
    return f"{guess}Choose from: {abridge(by_lower.values())}."


def abridge(names: Iterable[str], limit: int = 24) -> str:
    listed = list(names)
    rest = f" and {len(listed) - limit} more" if len(listed) > limit else ""
    return ", ".join(listed[:limit]) + rest
