"""Changing keys of site.toml where a person would write them, and keeping every comment."""

import re
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import AoT, Comment, Item, Table, Trivia, Whitespace

from client.dataset.draft import CHECK
from client.eeg.formats.source import read_small_text

_STRING_OR_COMMENT = re.compile(r""""(?:\\.|[^"\\\n])*"|'[^'\n]*'|(#.*)""")


def put(table: Any, key: str, value: Any) -> None:
    """None removes the key."""
    if table.get(key) == value:
        return
    if not isinstance(table, Table | tomlkit.TOMLDocument):  # inline, or spread over the file
        table.pop(key, None) if value is None else table.update({key: _inline(value)})
        return
    container = table.value if isinstance(table, Table) else table
    old: Any = container.item(key) if key in table else None
    if old is not None and value is not None and not isinstance(old, Table | AoT):
        new = _inline(value)
        new.trivia.indent, new.trivia.trail = old.trivia.indent, old.trivia.trail
        table[key] = new
        _note(container, _STRING_OR_COMMENT.findall(old.as_string()))  # those within a list
        return
    if old is not None:
        comments = _comments(old)
        del table[key]
        _note(container, comments)
    if value is None:
        return
    # Appending would put it below the comments that introduce the next table.
    body = container.body
    ends = [n for n, (k, item) in enumerate(body, 1) if k and not isinstance(item, Table | AoT)]
    if (place := max(ends, default=0)) < len(body) and (ends or isinstance(table, Table)):
        container._insert_at(place, key, _inline(value))
    else:
        table[key] = _inline(value)


def _inline(value: Any) -> Item:
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({key: _inline(own) for key, own in value.items()})
        return table
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(_inline, value))
        return array
    return tomlkit.item(int(value) if isinstance(value, float) and value.is_integer() else value)


def _comments(item: Item) -> list[str]:
    document = tomlkit.document()  # which writes a table's heading too
    document.body.append((tomlkit.key("key"), item))
    return _STRING_OR_COMMENT.findall(document.as_string())


def _note(container: Any, comments: list[str]) -> None:
    """Those of a value that has gone stay, on lines of their own."""
    for comment in comments:
        if comment not in ("", CHECK):
            if container.body and not container.as_string().endswith("\n"):
                container.body.append((None, Whitespace("\n")))
            container.body.append((None, Comment(Trivia(comment=comment))))


def table_in(document: tomlkit.TOMLDocument, name: str) -> Any:
    if name not in document:
        document[name] = tomlkit.table()
    return document[name]


def add_entry(document: Any, file: str) -> Any:
    if "recordings" not in document:
        document["recordings"] = tomlkit.aot()
    entries = document["recordings"]
    if isinstance(entries, AoT):
        entries.append(tomlkit.table().add("file", file))
        entries[-1].trivia.indent = "\n"
    else:
        entries.append(_inline({"file": file}))
    return entries[-1]


def retire_entry(document: Any, index: int) -> None:
    """It becomes a comment, in case its file comes back."""
    entry = document["recordings"][index]
    if not isinstance(entry, Table):
        del document["recordings"][index]
        return
    lines = entry.as_string().splitlines()
    for key in list(entry.value):
        del entry[key]
    entry.value.body[:] = [
        (None, Whitespace(f"{'# ' * (line.lstrip()[:1] not in ('', '#'))}{line}\n"))
        for line in lines
    ]
    entry.trivia.indent += "# "


def mark_checked(entry: Any) -> None:
    if _is_unchecked(entry):
        entry["subject"].trivia.comment = entry["subject"].trivia.comment_ws = ""


def _is_unchecked(entry: Any) -> bool:
    return "subject" in entry and entry["subject"].trivia.comment == CHECK


def unchecked_files(path: Path) -> set[str]:
    """Those whose subject still has the draft's mark of doubt."""
    if not path.exists() or CHECK not in (text := read_small_text(path)):
        return set()
    entries = tomlkit.parse(text).get("recordings", [])
    return {str(entry["file"]) for entry in entries if _is_unchecked(entry)}
