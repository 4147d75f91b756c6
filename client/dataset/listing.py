"""What a site says about one of its recordings."""

from dataclasses import dataclass

from client.dataset.sheets.patients import Patient
from client.dataset.site_file import Range
from client.eeg.formats.source import Hints


@dataclass(frozen=True, kw_only=True)
class Listing:
    file: str  # from the site's folder
    subject: str | None
    ranges: tuple[Range, ...]  # none: its markers label it
    hints: Hints
    named: bool  # by itself, and not through a pattern
    patient: Patient | None = None  # its person's row in the patient list
    by_list: bool = False  # that list alone says its class, and its markers do not
