"""The error that a user can mend."""

import difflib
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


class InputError(ValueError):
    """A file, key or flag is wrong. The message names the cause and the remedy."""


class InUseError(PermissionError):
    """Windows refuses to change a file that another program has open."""

    WHY = "Another program, such as Excel or a virus scanner, has it open, or it is read-only"


def explained(error: InputError | OSError) -> str:
    """As a command or a page tells it."""
    if isinstance(error, InputError):
        return str(error)
    place = f"{error.filename}: " if error.filename else ""
    if isinstance(error, InUseError):
        return f"{place}{error.strerror}. Close it there, and try again."
    return f"{place}{error.strerror or error}. Check the path, its permissions and the free space."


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


@contextmanager
def in_file(path: Path | None) -> Iterator[None]:
    """Name the file, if there is one, in any InputError that the block raises."""
    try:
        yield
    except InputError as error:
        if path is None:
            raise
        raise InputError(f"In {path}: {error}") from error


@contextmanager
def own_code(what: str) -> Iterator[None]:
    """Says what went wrong in code that the user gave, and where. The cause stays attached."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        inside = traceback.extract_tb(error.__traceback__)[2:]  # past this, and the block
        place = f" at line {inside[0].lineno} of {Path(inside[0].filename).name}" if inside else ""
        raise InputError(f"{what} failed{place}. {type(error).__name__}: {error}") from error
