"""Telling without reading it whether a recording, or anything that is read with it, has changed."""

import hashlib
import json
import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from client.dataset.folder import SiteFolder
from client.dataset.listing import Listing
from client.eeg.formats.copies import original_name
from client.eeg.formats.read import family_of
from fedeeg.system.files import change_time

_INHERITED = re.compile(r"(.*)(?:events|channels)\.tsv$")  # in BIDS


def short_hash(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:20]


def files_key(site: SiteFolder) -> str:
    """It changes with any file of the site."""
    return _key_of(site.depends_on)


def _key_of(files: Iterable[Path]) -> str:
    """The change time catches an edit that restored the modification time."""
    stamps = []
    for file in files:
        with suppress(OSError):  # a broken link, which reading will report
            stat = file.stat()
            stamps.append((str(file.absolute()), stat.st_size, stat.st_mtime_ns, change_time(file)))
    return short_hash(stamps)


class Stamps:
    def __init__(self, site: SiteFolder) -> None:
        self._root = site.path
        rules = site.settings
        self._rules = rules and repr((rules.markers, rules.classes, rules.channels))
        self._families: dict[tuple[Path, str], list[Path]] = defaultdict(list)
        self._inherited: dict[Path, list[tuple[set[str], Path]]] = defaultdict(list)
        for file in site.depends_on:
            self._families[file.parent, family_of(file.name)].append(file)
            if table := _INHERITED.match(original_name(file.name).lower()):
                self._inherited[file.parent].append((set(table[1].split("_")) - {""}, file))

    def of_listing(self, listing: Listing) -> str:
        """Of its files, and of all that the site says about them."""
        path, diagnosis = self._root / listing.file, listing.patient and listing.patient.diagnosis
        entities = set(original_name(path.name).lower().split("_"))
        above = (self._inherited.get(folder, ()) for folder in path.parents)
        tables = [file for own in above for needed, file in own if needed <= entities]
        files = _key_of(tables), self.of_families(listing.file, [family_of(path.name)])
        return short_hash(files, repr(replace(listing, patient=None)), diagnosis, self._rules)

    def of_families(self, file: str, families: Iterable[str]) -> str:
        """Of the files beside a recording that belong to these families."""
        folder = (self._root / file).parent
        return _key_of(one for name in families for one in self._families.get((folder, name), ()))
