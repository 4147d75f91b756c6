"""What to analyse in a folder, where its owner has not said."""

import re
from collections import Counter
from contextlib import suppress

import mne
import numpy as np

from client.analysis.site.reading import events_of, names_of, spans_of
from client.dataset.folder import SiteFolder
from client.dataset.review import UNLABELLED
from client.eeg.formats.read import read_raw
from client.eeg.formats.source import collected_warnings
from client.eeg.marks import marker_key, marks_of
from fedeeg.errors import InputError, abridge
from fedeeg.text import fold
from study.query_schema import MAX_GROUPS, Analysis, validate_query
from study.spectrum import BANDS, FEATURES, RT
from study.validation import Tables

_BLOCK_SECONDS = 4  # labels that last this long are classes, and shorter ones are events
_MOST_CHANNELS = 8


def resolve_analysis(site: SiteFolder, stated: Tables) -> tuple[Analysis, list[str]]:
    """`stated` holds keys of [analysis]. Also returns what the owner should know of the choice."""
    channels, events, classes = Counter[str](), Counter[str](), Counter[str]()
    timed, lengths, problems = set[str](), list[float](), list(site.problems)
    for listing in site.listings:
        with collected_warnings():  # the analysis itself reports them
            try:
                raw = read_raw(site.path / listing.file, listing.hints)
                trials = events_of(site, listing, raw, None)
            except (InputError, OSError) as error:
                problems.append(str(error))
                continue
            with suppress(InputError):  # events may overlap, which classes may not
                marks = (mark for mark in marks_of(raw) if mark.is_event)
                long = {m.label for m in marks if m.length >= _BLOCK_SECONDS * raw.info["sfreq"]}
                spans = spans_of(site, listing, raw, None) or spans_of(
                    site, listing, raw, sorted(long)
                )
                classes.update(fold(span.label) for span in spans)
                lengths += [span.duration for span in spans]
        channels.update(raw.ch_names[n] for n in mne.pick_types(raw.info, eeg=True, exclude=()))
        events.update(fold(trial.condition) for trial in trials)
        timed |= {fold(trial.condition) for trial in trials if trial.response_time is not None}
    if not channels:
        raise InputError("\n".join([f"{site.path} holds no EEG that can be read.", *problems[:10]]))

    blocks = not timed and (not events or np.median(lengths or [0]) >= _BLOCK_SECONDS)
    kind = stated.get("trials", "classes" if blocks else "events")
    counts = (classes or Counter([UNLABELLED])) if kind == "classes" else events
    if not counts:
        raise InputError(f"{site.path} has no markers and no events.tsv. Leave out --trials.")
    wanted = [n for n, _ in counts.most_common() if kind == "classes" or n in (timed or counts)]
    chosen: Tables = {"trials": kind, "conditions": sorted(wanted[:MAX_GROUPS])}
    chosen |= {"channels": _frontal(channels)} | ({"window": [0, 2]} if kind == "classes" else {})
    chosen |= stated
    asked = set(map(marker_key, chosen["conditions"]))
    has_rt = kind == "events" and asked <= {name for own in timed for name in names_of(own)}
    chosen["measures"] = [*BANDS, *FEATURES, *[RT] * has_rt]
    if "score" in chosen or len(chosen["conditions"]) > 1:
        chosen["lda"] = ["TBR", "AGR", *[RT] * has_rt]
    others = sorted(own for own in counts if asked.isdisjoint(names_of(own)))
    notes = [
        f"Also found, and not analysed: {abridge(others)}. Name them with --conditions to include "
        "them."
    ]
    return validate_query({"analysis": chosen}).analysis, notes * bool(others)


def _frontal(channels: Counter[str]) -> list[str]:
    """The foremost of the channels that most recordings have."""
    most = max(channels.values())
    for row in ("Fp|AF", "F"):
        own = {c: n for c, n in channels.items() if re.fullmatch(rf"({row})(\d+h?|z)", c)}
        if (count := max(own.values(), default=0)) > most / 2:
            return [name for name in own if own[name] == count][:_MOST_CHANNELS]
    return [name for name in channels if channels[name] == most][:_MOST_CHANNELS]
