"""Turning a file's tables into its schema, or into a message that names each wrong key."""

import difflib
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from fedeeg.errors import InputError, suggest
from study.schema import Table

T = TypeVar("T", bound=Table)
Tables = dict[str, Any]


def validate(
    schema: type[T], tables: Tables, *, what: str, hints: Mapping[tuple[str, str], str] = {}
) -> T:
    """`what` names the kind of file. `hints` add a sentence, by key and pydantic's error type."""
    try:
        return schema.model_validate(tables)
    except ValidationError as error:
        raise InputError(_explain(schema, error.errors(), what, hints)) from error


def check_keys(schema: type[Table], tables: Tables) -> None:
    """For tables that still lack their defaults, so that a misspelt key is named by itself."""
    try:
        schema.model_validate(tables)
    except ValidationError as error:
        if wrong := [d for d in error.errors() if d["type"] in ("extra_forbidden", "model_type")]:
            raise InputError(_explain(schema, wrong, "file", {})) from error


def with_choices(schema: type[Table], tables: Tables) -> Tables:
    """Each fixed choice as the schema spells it, whatever its letter case: FEDPROX is fedprox."""
    keys = _keys(schema)
    return {key: _chosen(keys.get(key), value) for key, value in tables.items()}


def _chosen(annotation: Any, value: Any) -> Any:
    if isinstance(value, dict) and (table := _table_in(annotation)):
        return with_choices(table, value)
    choices = {choice.lower(): choice for choice in _choices(annotation)}

    def spelt(word: Any) -> Any:
        return choices.get(word.strip().lower(), word) if isinstance(word, str) else word

    return list(map(spelt, value)) if isinstance(value, list) else spelt(value)


def _choices(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return [choice for choice in get_args(annotation) if isinstance(choice, str)]
    return [choice for inner in get_args(annotation) for choice in _choices(inner)]


def _keys(table: type[Table]) -> dict[str, Any]:
    return {field.alias or name: field.annotation for name, field in table.model_fields.items()}


def _table_in(annotation: Any) -> type[Table] | None:
    if isinstance(annotation, type) and issubclass(annotation, Table):
        return annotation
    return next(filter(None, map(_table_in, get_args(annotation))), None)


def _locate(schema: type[Table], place: tuple[int | str, ...]) -> tuple[str, type[Table]]:
    """The key as its file's author would name it, and the innermost table on the way to it."""
    key, table, parts = "", schema, list(place)
    while parts:
        key += str(name := parts.pop(0))
        if not (inner := _table_in(annotation := _keys(table).get(str(name)))):
            break  # what follows is a place in a list, or the name of one type of several
        table = inner
        if parts and get_origin(annotation) is list:
            key += f" no. {int(parts.pop(0)) + 1}, "
        else:
            key += f".{parts.pop(0)}." if parts and get_origin(annotation) is dict else "."
    return key.rstrip("., "), table


def _explain(
    schema: type[Table],
    details: Collection[ErrorDetails],
    what: str,
    hints: Mapping[tuple[str, str], str],
) -> str:
    by_key = defaultdict(list)
    # A misspelt key comes first, since it may be why another is missing.
    for detail in sorted(details, key=lambda detail: detail["type"] != "extra_forbidden"):
        by_key[_locate(schema, detail["loc"])].append(detail)
    lines = []
    for (key, table), found in by_key.items():
        name, kind = key.rpartition(" ")[2].rpartition(".")[2], found[0]["type"]
        if kind == "extra_forbidden":
            line = f"Unknown key {key}. {_advice(str(found[0]['loc'][-1]), table, schema)}"
        elif kind == "model_type":
            line = (
                f"{key} must be a table: write [{key}] above its keys ({', '.join(_keys(table))})."
            )
        elif kind == "missing":
            line = f"The {what} needs {key}."
        elif kind == "value_error":
            of_table = not key or _table_in(_keys(schema).get(key))
            reason = str(found[0]["ctx"]["error"]).rstrip(".")
            line = f"{f'The {what} is inconsistent' if of_table else key}: {reason}."
        else:
            line = _wrong_value(key, found)
        lines.append(f"{line} {hints.get((name, kind), '')}".strip())
    return "\n".join(lines)


def _advice(name: str, table: type[Table], schema: type[Table]) -> str:
    homes = [
        f"under [{key}]"
        for key, annotation in _keys(schema).items()
        if get_origin(annotation) not in (list, dict)
        and (other := _table_in(annotation))
        and name in _keys(other)
    ]
    if name in _keys(schema):
        homes = ["at the top of the file, above every table"]
    if homes and not difflib.get_close_matches(name, _keys(table), cutoff=0.8):
        return f"It belongs {' or '.join(homes)}."
    return suggest(name, _keys(table))


def _wrong_value(key: str, details: list[ErrorDetails]) -> str:
    # A key of several types fails once per type. The type that came closest says the most.
    closest = [d for d in details if not d["type"].endswith("_type")] or details
    if closest[0]["type"] == "string_pattern_mismatch":  # our only pattern asks for visible text
        return f"{key}: it is empty."
    reasons = dict.fromkeys(d["msg"].replace("Input should", "it should") for d in closest)
    return f"{key} cannot be {closest[0]['input']!r:.80}: {', or '.join(reasons)}."
