"""Changes to site.toml. Each concerns the files that it names, and no others."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath
from typing import Any, get_args

import tomlkit

from client.dataset.discovery import is_ignored, walk
from client.dataset.draft import SHEETS, draft_of
from client.dataset.folder import SiteFolder
from client.dataset.listing import Listing
from client.dataset.setup.document import add_entry, mark_checked, put, retire_entry, table_in
from client.dataset.setup.reading import Reading, open_inside
from client.dataset.site_file import FILE_NAME, Key, SiteFile, check_site_file, read_site_file
from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError, abridge
from fedeeg.pages.console.edits import editing
from fedeeg.pages.console.visits import inside
from fedeeg.text import fold, tidy

Values = Mapping[
    Key, Any
]  # as site.toml has them. A class may be a list of ranges, and None clears


@contextmanager
def changing(reading: Reading, version: str) -> Iterator["Change"]:
    """`version` is that of the reading which the user saw. A first change starts from the draft."""
    version, _, sheet = version.partition("-")
    if version == reading.version.partition("-")[0] and reading.version != f"{version}-{sheet}":
        raise InputError("The sheet was changed meanwhile, so this was not saved. Reload the page.")
    path, draft = reading.site.path / FILE_NAME, ""
    if not path.exists() and reading.files:
        draft = draft_of(reading.site, reading.reviews.values(), find_sheet=False)[0]
    with editing(path, version, check_site_file, blank=draft) as document:
        yield Change(reading, document)
        check_site_file(tomlkit.parse(text := document.as_string()).unwrap())
        with tempfile.TemporaryDirectory() as folder:  # reading has limits of its own
            (trial := Path(folder, FILE_NAME)).write_bytes(text.encode())
            try:
                read_site_file(trial)
            except InputError as error:
                raise InputError(str(error).replace(str(trial), FILE_NAME)) from error


def stated(listing: Listing, settings: SiteFile) -> dict[Key, Any]:
    """All that is said of a file, as it would be in one entry."""
    ranges = [r.model_dump(by_alias=True, exclude_none=True) for r in listing.ranges]
    is_whole = len(ranges) == 1 and not ranges[0]["start"] and "end" not in ranges[0]
    hints = listing.hints
    channels = {k: v for k, v in hints.channels.items() if settings.channels.get(k) != v}
    is_numbered = list(channels) == [str(n + 1) for n in range(len(channels))]
    return {
        "subject": listing.subject,
        "class": ranges[0]["class"] if is_whole else ranges or None,
        "sfreq": hints.sfreq,
        "unit": hints.unit,
        "variable": hints.variable,
        "channels": (list(channels.values()) if is_numbered else channels) or None,
    }


def stated_of(reading: Reading, file: str) -> dict[Key, Any]:
    """As `stated`. Where a file's entries disagree, the last word counts."""
    if review := reading.reviews.get(file):
        return stated(review.listing, reading.settings)
    entries = [e.model_dump(by_alias=True, exclude_none=True) for e in reading.site.entries[file]]
    said = {key: value for entry in entries for key, value in entry.items() if value}
    said["class"] = [one for entry in entries for one in entry["ranges"]] or said.get("class")
    return {key: said.get(key) for key in get_args(Key)}


class Change:
    def __init__(self, reading: Reading, document: Any) -> None:
        self._reading, self._document, self._folder = reading, document, reading.site.path

    def _settings(self) -> SiteFile:
        return check_site_file(tomlkit.parse(self._document.as_string()).unwrap())

    def _opened(self) -> tuple[SiteFolder, SiteFile]:
        return open_inside(self._folder, settings := self._settings()), settings

    def _own_entries(self, site: SiteFolder, settings: SiteFile) -> dict[str, dict[int, Any]]:
        """For each file, the tables that name it alone, by the id of their entry."""
        tables = zip(settings.recordings, self._document.get("recordings", []), strict=True)
        by_id = {id(entry): table for entry, table in tables}
        own: dict[str, dict[int, Any]] = defaultdict(dict)
        for file, entries in site.entries.items():
            for entry in entries:
                is_alone = entry.file == _spelt(file) or not set(entry.file) & set("*?")
                if is_alone and id(entry) in by_id:
                    own[file][id(entry)] = by_id[id(entry)]
        return own

    def describe(self, wanted: Mapping[str, Values]) -> None:
        """By file. Patterns and the sheet stay as they are: a file's own entry replaces them."""
        site, settings = self._opened()
        before = {one.file: stated(one, settings) for one in site.listings}
        own = self._own_entries(site, settings)
        for file, values in wanted.items():
            tables = list(own[file].values())
            others = [entry for entry in site.entries[file] if id(entry) not in own[file]]
            said = {
                "class" if key == "ranges" else key
                for entry in others
                for key in entry.model_dump(by_alias=True, exclude_defaults=True)
            }
            for key, value in values.items():
                for table in tables if key == "subject" else ():
                    mark_checked(table)
                if file in before and before[file][key] == value:
                    continue
                if any(key in entry.replaces for entry in others):
                    raise InputError(
                        f"A pattern in site.toml replaces the {key} of {file}. Change it there."
                    )
                tables = tables or [add_entry(self._document, _spelt(file))]
                _set(tables, key, value, replaces=key in said)

    def set_name(self, name: str | None) -> None:
        put(self._document, "name", name)

    def set_markers(self, rules: Mapping[str, Any]) -> None:
        self._fill("markers", rules)

    def set_classes(self, meanings: Mapping[str, str | None]) -> None:
        self._fill("classes", meanings)

    def _fill(self, name: str, values: Mapping[str, Any]) -> None:
        for key, value in values.items():
            if value is not None or name in self._document:
                put(table_in(self._document, name), key, value)

    def ignore(self, files: Sequence[str]) -> None:
        others = [file for file in self._reading.site.entries if file not in files]
        if "ignore" not in self._document:
            put(self._document, "ignore", [])
        for file in files:
            # Without the ./ it would be ignored at any depth.
            names = (_spelt(file), f"./{_spelt(file)}")
            alike = [f for f in others if fold(Path(file).stem) in fold(f) or set(file) & set("*?")]
            exact = (name for name in names if not any(is_ignored(f, name) for f in alike))
            if (name := next(exact, None)) is None:
                raise InputError(f"Ignoring {file} would leave out other files too. Rename it.")
            self._document["ignore"].append(name)

    def use_again(self, pattern: str) -> None:
        self._document["ignore"].remove(pattern)

    def forget_missing(self) -> None:
        for index in reversed(missing_entries(self._reading)):
            retire_entry(self._document, index)

    def choose_sheet(self, sheet: str | None, diagnosis: str | None) -> None:
        """One that cannot be read is refused. Guessed subjects give way to its own."""
        put(self._document, "sheet", sheet)
        put(self._document, "diagnosis", diagnosis if sheet else None)
        if not sheet:
            return
        site, settings = self._opened()
        guessed = {
            file: table
            for file, tables in self._own_entries(site, settings).items()
            for table in tables.values()
            if file in self._reading.guesses
            and table.get("subject") == self._reading.guesses[file].subject
        }
        names = {table["file"] for table in guessed.values()}
        entries = [
            entry.model_copy(update={"subject": None}) if entry.file in names else entry
            for entry in settings.recordings
        ]
        unaided = open_inside(self._folder, settings.model_copy(update={"recordings": entries}))
        now = {one.file: (one.subject, one.patient) for one in site.listings}
        for one in unaided.listings:
            if one.file in guessed and one.subject:
                mark_checked(guessed[one.file])
                if now.get(one.file) != (one.subject, one.patient):
                    put(guessed[one.file], "subject", None)


def _set(tables: list[Any], key: Key, value: Any, *, replaces: bool) -> None:
    names = ("class", "ranges") if key == "class" else (key,)
    name = "ranges" if key == "class" and isinstance(value, list) else key
    home = next((table for table in tables if any(n in table for n in names)), tables[0])
    for table in tables:
        for one in names:
            put(table, one, value if table is home and one == name else None)
        kept = [other for other in table.get("replaces", []) if other != key]
        put(table, "replaces", kept + [key] * (replaces and table is home) or None)


def _spelt(file: str) -> str:
    """A name that is not Unicode gets a ? for each odd byte, which finds it as a pattern."""
    return file.encode(errors="replace").decode()


def missing_entries(reading: Reading) -> list[int]:
    """The places in [[recordings]] of those whose file has gone."""
    return [
        index
        for index, entry in enumerate(reading.settings.recordings)
        for start in [f"{reading.site.path / FILE_NAME}, recordings no. {index + 1}: no recording"]
        if any(problem.startswith(start) for problem in reading.site.problems)
    ]


@contextmanager
def added_sheet(folder: Path, name: str, content: bytes) -> Iterator[str]:
    """Its name in the folder. It replaces no file, and is taken away again if the block fails."""
    name = tidy(PureWindowsPath(name).name)
    if not name.lower().endswith(SHEETS) or name.startswith((".", "~$")) or ":" in name:
        raise InputError(f"{name!r} is not a sheet. Save it as one of {abridge(SHEETS)}.")
    path = inside(folder, name)
    if taken := [file for file in walk(folder) if fold(file) == fold(name)]:
        if inside(folder, taken[0]).read_bytes() != content:
            raise InputError(
                f"The folder has another {taken[0]} already, and it was not replaced. Give your "
                "file a new name, or choose the one that is there."
            )
        yield taken[0]
        return
    write_atomically(path, content)
    try:
        yield name
    except BaseException:
        path.unlink()
        raise
