"""Findings in words, for the terminal and the page alike."""

from collections import Counter
from collections.abc import Mapping
from datetime import timedelta

from client.eeg.cleaning.losses import cells
from fedeeg.aliases import Json
from fedeeg.errors import abridge


def counted(counts: Mapping[str, int], form: str = "{n:,} {name}") -> str:
    return abridge((form.format(n=n, name=name) for name, n in counts.items()), 12)


def facts(recording: Json) -> dict[str, str]:
    """A recording's lines, by heading. Those with nothing to say are left out."""
    length = timedelta(seconds=round(recording["n_samples"] / recording["sfreq"]))
    bad: Counter[str] = Counter()
    for stretch in recording["bad_stretches"]:
        bad[f"{stretch['channel'] or ''} {stretch['reason']}".strip()] += stretch["duration"]
    channels = recording["channels"]
    lines = {
        "Subject": recording["subject"],
        "Signal": f"{length} at {recording['sfreq']:g} Hz",
        "EEG": f"{len(channels)} channels: {abridge(channels, 32)}" if channels else "none",
        "Not EEG": abridge(recording["other_channels"], 6),
        "Markers": counted(Counter(e["label"] for e in recording["events"]), "{name} ({n:,})"),
        "Gaps": abridge((f"at {gap:.1f} s" for gap in recording["gaps"]), 6),
        "Faults": counted(bad, "{name} for {n:.1f} s"),
        "Windows": counted(recording["windows"], "{name} {n:,}"),
        "Dropped": counted(recording["dropped"]),
    }
    return {heading: text for heading, text in lines.items() if text}


def classes(findings: Json) -> list[str]:
    return sorted({label for counts in findings["windows"].values() for label in counts})


def losses(findings: Json) -> list[list[str]]:
    """A table of what each class lost, headings first. Empty if nothing was lost."""
    rows = [{"Class": label} | cells(row) for label, row in findings["dropped_by_class"].items()]
    return [list(rows[0]), *(list(row.values()) for row in rows)] if rows else []


def verdict(findings: Json) -> str:
    read, problems = len(findings["recordings"]), len(findings["problems"])
    tally = f"Recordings read: {read}. Problems: {problems or 'none'}."
    if study := findings["study"]:
        return f"{'Fits' if study['fits'] else 'Does not fit'} the study. {tally}"
    return tally


def reasons(findings: Json) -> list[str]:
    errors = [problem["error"] for problem in findings["problems"]]
    return list(dict.fromkeys(errors + (findings["study"] or {}).get("reasons", [])))
