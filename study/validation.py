"""Turning a study's tables into a `Study`, or into a message that names each wrong key."""

import difflib
from collections import defaultdict
from typing import get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from models.errors import InputError, suggest
from study.file import Tables
from study.schema import Study, Table

_TABLES = {
    name: kind
    for name, field in Study.model_fields.items()
    for kind in (field.annotation, *get_args(field.annotation))
    if isinstance(kind, type) and issubclass(kind, Table)
}


def check_keys(tables: Tables) -> None:
    """Runs before defaults are filled in, so that a misspelt key is named and not its effects."""
    problems = []
    for name, value in tables.items():
        if name not in Study.model_fields:
            problems.append(_unknown(name, prefix="", table=Study))
        elif name in _TABLES and not isinstance(value, dict):
            keys = ", ".join(_TABLES[name].model_fields)
            problems.append(f"{name} must be a table: write [{name}] above its keys ({keys}).")
        elif name in _TABLES:
            unknown = [key for key in value if key not in _TABLES[name].model_fields]
            problems += [_unknown(key, prefix=f"{name}.", table=_TABLES[name]) for key in unknown]
    if problems:
        raise InputError("\n".join(problems))


def _unknown(key: str, *, prefix: str, table: type[Table]) -> str:
    homes = [f"under [{name}]" for name, other in _TABLES.items() if key in other.model_fields]
    if key in Study.model_fields:
        homes = ["at the top of the file, above every table"]
    if homes and not difflib.get_close_matches(key, table.model_fields, cutoff=0.8):
        return f"Unknown key {prefix}{key}. It belongs {' or '.join(homes)}."
    return f"Unknown key {prefix}{key}. {suggest(key, table.model_fields)}"


def validate(tables: Tables) -> Study:
    check_keys(tables)
    try:
        return Study.model_validate(tables)
    except ValidationError as error:
        by_key = defaultdict(list)
        for detail in error.errors():
            place = detail["loc"]
            by_key[place[:2] if place and place[0] in _TABLES else place[:1]].append(detail)
        problems = [_explain(".".join(map(str, key)), found) for key, found in by_key.items()]
        raise InputError("\n".join(problems)) from error


def _explain(key: str, details: list[ErrorDetails]) -> str:
    first = details[0]
    if first["type"] == "value_error":
        return f"The study is inconsistent: {first['ctx']['error']}."
    if first["type"] == "missing":
        return f"The study needs {key}." + " Its option is --epsilon." * (key == "privacy.epsilon")
    # A key of several types fails once per type. The type that came closest says the most.
    closest = [d for d in details if not d["type"].endswith("_type")] or details
    reasons = dict.fromkeys(d["msg"].replace("Input should", "it should") for d in closest)
    return f"{key} cannot be {closest[0]['input']!r:.80}: {', or '.join(reasons)}."
