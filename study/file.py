"""Reading and writing TOML: a study's file, and a site's."""

import os
import re
import tomllib
from pathlib import Path

import tomli_w

from fedeeg.errors import InputError
from fedeeg.text import CODE_PAGE, decode, is_garbled, is_unicode
from study.schema import FORMAT, Study, Table
from study.validation import Tables, with_choices

_MAX_BYTES = 2**20
_PATH_KEYS = (("simulation", "data"), ("model", "start_from"))
# Fixed choices that a registry lists, all in lower case, and not the schema.
_NAME_KEYS = (
    *(("model", key) for key in ("name", "preset", "base", "package")),
    ("simulation", "dataset"),
)
_GROUPED_RATE = re.compile(
    r"^[^#\n]*\bsfreq *= *[\"']?(([1-4]?\d)[., '](\d{3}))(?!\d)", re.MULTILINE
)


def read_toml(path: Path, *, what: str, newest: int) -> Tables:
    """A study or site file of format `newest` or older, not yet validated."""
    if not path.exists() or path.is_dir():
        raise InputError(f"There is no {what} file at {path}. Give the path of a TOML file.")
    with path.open("rb") as file:
        content = file.read(_MAX_BYTES + 1)
    if len(content) > _MAX_BYTES:
        raise InputError(
            f"{path} is larger than 1 MB, the limit for a {what} file. Is it the right file?"
        )
    text = decode(content, name=str(path), errors=CODE_PAGE)
    if rate := _GROUPED_RATE.search(text):
        raise InputError(
            f"{path}: sfreq = {rate[1]} could hold thousands or decimals. If you mean "
            f"{int(rate[2] + rate[3])} Hz, write sfreq = {int(rate[2] + rate[3])}."
        )
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = " Write a Windows path in 'single quotes'." if "\\" in text else ""
        hint += " Use straight quotes, not curly ones." if "\u201c" in text else ""
        hint += " Retype the non-breaking spaces." if "\u00a0" in text else ""
        hint += ' Write an id in quotes, as in "007".' if re.search(r"=\s*0\d", text) else ""
        hint += " Write true or false." if re.search(r"=\s*(T|F)(?i:rue|alse)", text) else ""
        hint += " Write decimals with a point." if re.search(r"=\s*\d+,\d", text) else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from error
    if not is_unicode(content) and is_garbled(tomli_w.dumps(tables)):  # comments do not matter
        raise InputError(f"{path} is in an unknown code page. Save it as UTF-8.")
    if isinstance(version := tables.get("format"), int) and version > newest:
        raise InputError(f"{path} has {what} format {version}. Upgrade fedeeg to read it.")
    return tables


def read_tables(path: Path) -> Tables:
    """A study's keys, not yet validated. Paths in it count from its own folder."""
    tables = with_study_choices(read_toml(path, what="study", newest=FORMAT))
    for table, key in _PATH_KEYS:
        if isinstance(tables.get(table), dict) and isinstance(tables[table].get(key), str):
            tables[table][key] = absolute(tables[table][key], base=path.parent)
    return tables


def with_study_choices(tables: Tables) -> Tables:
    """As `with_choices`. It must precede the defaults, which depend on the choices."""
    tables = with_choices(Study, tables)
    for table, key in _NAME_KEYS:
        if isinstance(tables.get(table), dict) and isinstance(tables[table].get(key), str):
            tables[table][key] = tables[table][key].lower()
    return tables


def absolute(path: str | Path, *, base: Path = Path()) -> str:
    if "\0" in str(path):
        raise InputError(f"{str(path)!r} is not a path: it holds a null character.")
    # Path.expanduser raises on a folder that is merely named like `~old`.
    return os.path.realpath(base / os.path.expanduser(path))  # noqa: PTH111


def to_toml(study: Table) -> str:
    text = tomli_w.dumps(study.model_dump(exclude_none=True))
    return re.sub(r"= \[\n((?:    .*,\n)+)\]", _on_one_line, text)


def _on_one_line(array: re.Match[str]) -> str:
    """tomli_w gives each item a line, which buries a study under its channel names."""
    items = [line.strip(" ").removesuffix(",") for line in array[1].split("\n")[:-1]]
    return f"= [{', '.join(items)}]"


def flat_toml(table: Table) -> bytes:
    return tomli_w.dumps(table.model_dump(exclude_none=True), multiline_strings=True).encode()
