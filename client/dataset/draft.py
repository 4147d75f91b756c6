"""A first site.toml, from what a folder holds."""

import textwrap
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import tomli_w

from client.dataset.diagnoses import read_either
from client.dataset.folder import SiteFolder, open_folder
from client.dataset.review import Review, review_site
from client.dataset.site_file import FILE_NAME, FORMAT, SiteFile
from client.dataset.subjects.guess import Guess, doubts_of, guess_subjects
from client.eeg.channels import is_unplaced
from client.eeg.formats.source import collected_warnings
from client.eeg.marks import marks_of
from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError
from fedeeg.text import tidy

CHECK = "# CHECK: the names are ambiguous"
SHEETS = (".csv", ".tsv", ".txt", ".xlsx")
_MAX_MARKERS = 40


def write_draft(folder: Path) -> tuple[Path, list[str]]:
    """The file that was written, and what is doubtful about its subjects."""
    path = folder / FILE_NAME
    if path.exists():
        raise InputError(f"{path} exists already. Edit it, or move it away to draft a new one.")
    site = open_folder(folder)
    text, doubts = draft_of(site, review_site(site, None))
    write_atomically(path, text.encode(errors="replace"))
    return path, doubts


def is_recording(review: Review) -> bool:
    """A matrix is one even if it lacks its rate or its channels' names."""
    is_matrix = review.listing.file.lower().endswith((".mat", ".npy"))
    return not review.skipped or (is_matrix and "site.toml" in review.skipped)


def draft_of(
    site: SiteFolder, reviews: Iterable[Review], *, find_sheet: bool = True
) -> tuple[str, list[str]]:
    """The text, and the doubts."""
    folder = site.path
    files, markers, unplaced = [], Counter[str](), dict[str, None]()
    not_recordings = list(site.skipped)
    for review in reviews:
        lacks_rate = "sfreq" in (review.skipped or review.problem or "")
        if not is_recording(review):
            not_recordings.append(review.listing.file)
            continue
        asked = ["# sfreq = 128  # samples a second"] * lacks_rate
        asked += ['# channels = ["Fp1", "Fp2"]  # all of them, in order'] * bool(review.skipped)
        files.append((review.listing.file, _about(review, folder), asked))
        if review.raw is not None and review.survey:
            markers.update(mark.label for mark in marks_of(review.raw) if mark.is_event)
            unused = (name for name in review.raw.ch_names if name not in review.survey.channels)
            unplaced |= dict.fromkeys(filter(is_unplaced, unused))
    if not files:
        raise InputError(f"{folder} holds no recording in a format that fedeeg reads.")
    sheets = [file for file in not_recordings if find_sheet and is_sheet(folder / file)]
    guesses = guess_subjects(file for file, _, _ in files)
    with_sheet = len(sheets) == 1
    doubts = [] if with_sheet else doubts_of(guesses)
    lines = [
        *_top(site, sheets),
        *_markers(markers),
        *_channels(list(unplaced)),
        *_recordings(files, guesses, doubts, with_sheet=with_sheet),
    ]
    return "\n".join(lines), doubts


def _quoted(text: str) -> str:
    return tomli_w.dumps({"k": text}).removeprefix("k = ").strip()


def is_sheet(path: Path) -> bool:
    try:
        with collected_warnings():
            return path.suffix.lower() in SHEETS and any(read_either(path, SiteFile()))
    except InputError as error:
        return ", line " in str(error) or ", row " in str(error)  # a sheet with a bad row is one


def _about(review: Review, folder: Path) -> str:
    if review.raw is None or review.survey is None:
        return f"NOT READ: {tidy(str(review.problem or review.skipped).replace(f'{folder}/', ''))}"
    sfreq, n_chans = review.raw.info["sfreq"], len(review.survey.channels)
    about = f"{n_chans} EEG channels, {sfreq:g} Hz, {review.raw.duration:.0f} s."
    return "\n# ".join(map(tidy, [about, *review.warnings]))


def _top(site: SiteFolder, sheets: list[str]) -> list[str]:
    chosen = [f"sheet = {_quoted(sheets[0])}"] if len(sheets) == 1 else []
    return [
        "# Who and what this folder's recordings show. A line that starts with # is a comment.",
        "# Check your changes with: fedeeg-site inspect FOLDER",
        f"format = {FORMAT}",
        f"name = {_quoted(site.name[:100] or 'site')}",
        "",
        "# A CSV or xlsx sheet can give subjects and labels instead of the entries below.",
        "# Its columns are file, subject and class, and start and end in seconds if you need them.",
        "# Or name a patient list, with the columns Patient ID and Diagnosis.",
        *(chosen or [f"# sheet = {_quoted(sheet)}" for sheet in sheets or ["labels.xlsx"]]),
        "",
        '# Files and folders to leave out, such as ["old", "*practice*"].',
        "ignore = []",
        "",
        "# Your words for the study's classes, if they differ.",
        "[classes]",
        '# "eyes closed" = "rest"',
        "",
    ]


def _markers(counts: Counter[str]) -> list[str]:
    common = sorted(counts.most_common(_MAX_MARKERS))
    return [
        "# The class that each marker starts. It lasts as long as the marker, or until the",
        '# next marker listed here. "" only ends a class. For a fixed length, write',
        '# { class = "task", seconds = 20 }. A marker named like a class needs no line.',
        "[markers]",
        *(f'# {_quoted(label)} = "CLASS"  # found: {count}' for label, count in common),
        *["# The recordings have no markers."] * (not counts),
        "",
    ]


def _channels(unplaced: list[str]) -> list[str]:
    if not unplaced:
        return []
    return [
        '# These names give no place on the head. Fill in each electrode, such as "Fp1".',
        "[channels]",
        *(f'# {_quoted(name)} = "ELECTRODE"' for name in unplaced),
        "",
    ]


def _recordings(
    files: list[tuple[str, str, list[str]]],
    guesses: dict[str, Guess],
    doubts: list[str],
    *,
    with_sheet: bool,
) -> list[str]:
    lines = [
        "# Label a recording by its markers (above), as a whole, or by seconds from its start:",
        '#   class = "rest"',
        '#   ranges = [{ start = 0, end = 60, class = "rest" }, { start = 60, class = "task" }]',
        "# THE SUBJECTS ARE GUESSED from file and folder names. Check them: all recordings of",
        "# one person need the same id, or results will look better than they are.",
        *(f"# {line}" for doubt in doubts for line in textwrap.wrap(tidy(f"WARNING: {doubt}"), 96)),
        "",
    ]
    for file, about, asked in files:
        subject = f"subject = {_quoted(guesses[file].subject)}"
        check = f"  {CHECK}" * bool(guesses[file].doubt)
        lines += [f"# {about}", "[[recordings]]", f"file = {_quoted(file)}"]
        lines += [
            f"# {subject}  # the sheet should say" if with_sheet else subject + check,
            '# class = "CLASS"',
        ]
        lines += [*asked, ""]
    return lines
