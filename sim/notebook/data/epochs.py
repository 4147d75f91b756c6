"""Several people's `mne.Epochs` as one array, less what is marked bad."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import mne
import numpy as np
import pandas as pd

from client.eeg.marks import Mark
from fedeeg.errors import InputError, abridge
from fedeeg.text import fold
from sim.notebook.data.channels import standard_names
from sim.notebook.data.columns import class_key, column, per_subject, subjects_of

_BAD_COLUMN = re.compile(
    r"((is|has)[ _]?)?(bad|reject(ed)?|excluded?|art[ie]facts?)([ _]?(trial|epoch)s?)?"
)
_YES = ("true", "1", "yes", "y", "x", "bad", "reject", "rejected")
_NO = ("", "false", "0", "no", "n", "none", "good", "ok", "clean")


def is_bad(description: str) -> bool:
    """By MNE's rule, which is wider than that for files."""
    return description.lower().startswith("bad") and not Mark(0, 0, description).is_break


def recordings_in(metadata: pd.DataFrame) -> list[str] | None:
    keys = [key for key in ("session", "run") if key in metadata]
    return ["/".join(map(str, row)) for row in metadata[keys].to_numpy()] if keys else None


def marked_bad(metadata: pd.DataFrame, count: int) -> tuple[np.ndarray, set[str]]:
    """A mask (count,) of the rows that it calls bad, and warnings of marks that say neither."""
    bad, warnings = np.zeros(count, bool), set()
    for key, values in metadata.items():
        is_flag = _BAD_COLUMN.fullmatch(name := fold(str(key)))
        if is_flag or name in ("status", "quality"):
            words = [class_key(text) for text in column("metadata", values, count)]
            bad |= np.isin(words, _YES if is_flag else ["bad"])
            if is_flag and set(words) - {*_YES, *_NO}:
                warnings.add(
                    f"WARNING: the metadata's column {key} holds more than true and false, and "
                    "only its true rows were left out. Drop any other bad ones yourself."
                )
    return bad, warnings


def _one_person(parts: list[tuple[str, str, mne.BaseEpochs]]) -> list[str]:
    """Keys that are sessions or files put a person on both sides of a split."""
    keys = defaultdict(set)
    for subject, _, one in parts:
        if one.metadata is not None and "subject" in one.metadata:
            for person in set(column("subject", one.metadata["subject"], len(one))) - {""}:
                keys[person].add(subject)
    return [
        f"LEAKAGE: by their metadata, {abridge(sorted(own))} are one subject. If so, this result "
        "is too good. Give that person's epochs as a list under one id."
        for own in keys.values()
        if len(own) > 1
    ][:3]


def gathered(given: Any, labels: Any = None, metadata: Any = None) -> dict[str, Any]:
    """The fields of a `Data`. `labels` and `metadata` replace those of everyone's one object."""
    if isinstance(given, Mapping):
        parts = per_subject(given, mne.BaseEpochs, "mne.Epochs")
    elif isinstance(given, mne.BaseEpochs):
        parts = [("", "", given)]
    else:
        raise InputError(
            f"Give a dict from each subject to their epochs, not a {type(given).__name__}."
        )
    with mne.use_log_level("error"):
        loaded = [(subject, name, _eeg(subject, one)) for subject, name, one in parts]
        if not (usable := [part for part in loaded if len(part[2])]):
            raise InputError("There are no epochs. If MNE dropped them all, see their drop_log.")
        channels, sfreq, n_times, notes = _harmonise([(s, one) for s, _, one in usable])
    tables, signals, bads = [], [], dict[str, list[str]]()
    for subject, name, one in usable:
        table, warnings = _describe(one, subject, name, labels, metadata)
        notes |= dict.fromkeys(sorted(warnings), True)
        tables.append(table)
        signals.append(one.get_data(channels, units="uV")[~table.bad.to_numpy(), :, :n_times])
        owners = {f"{subject}/{name}"} if name else set(table.subject[~table.bad])
        own = [channel for channel in one.info["bads"] if channel in channels]
        bads |= dict.fromkeys(sorted(owners), own) if own and not table.bad.all() else {}
    everything = pd.concat(tables)
    kept = everything[~everything.bad]
    lost = len(
        ({subject for subject, *_ in parts if subject} | {*everything.subject}) - {*kept.subject}
    )
    dropped = sum(bool(why) and "IGNORED" not in why for *_, one in loaded for why in one.drop_log)
    notes |= dict.fromkeys(_one_person(usable), True) | {
        f"MNE had dropped {dropped:,} epochs.": dropped,
        f"Epochs marked as bad were left out: {everything.bad.sum():,}.": everything.bad.any(),
        f"WARNING: subjects who have no epoch left were left out: {lost}.": lost,
    }
    return {
        "signals": np.concatenate(signals),
        "labels": kept.label.tolist(),
        "subjects": kept.subject.tolist(),
        "channels": tuple(channels),
        "sfreq": sfreq,
        "starts": kept.start.tolist(),
        "recordings": kept.recording.tolist() if any(kept.recording) else None,
        "bads": bads,
        "notes": tuple(note for note, applies in notes.items() if applies),
    }


def _eeg(subject: str, epochs: mne.BaseEpochs) -> mne.BaseEpochs:
    if "eeg" not in epochs.get_channel_types():
        raise InputError(
            f"The epochs{f' of {subject}' * bool(subject)} have no channel of the type eeg. Set it "
            "with set_channel_types, or with ch_types='eeg' in mne.create_info."
        )
    if not len((own := epochs.copy()).events) or not len(own.load_data()):
        return own
    own.pick("eeg")
    return own.rename_channels(dict(zip(own.ch_names, standard_names(own.ch_names), strict=True)))


def _harmonise(
    parts: list[tuple[str, mne.BaseEpochs]],
) -> tuple[list[str], float, int, dict[str, Any]]:
    """Resamples in place. Gives the channels, rate and length of all, and notes that may apply."""
    counts = Counter(name for _, one in parts for name in one.ch_names)
    if not (channels := [name for name in counts if counts[name] == len(parts)]):
        raise InputError("The subjects' epochs share no channel. Rename them with rename_channels.")
    sfreq = min(rates := {one.info["sfreq"] for _, one in parts})
    for _, one in parts:
        if one.info["sfreq"] != sfreq:
            one.resample(sfreq)
    lengths = {len(one.times): subject for subject, one in parts}
    if max(lengths) - min(lengths) > 1:  # MNE's tmax is inclusive, and others' is not
        raise InputError(
            f"All epochs need one length. Those of {lengths[min(lengths)]} last "
            f"{min(lengths) / sfreq:g} s, and those of {lengths[max(lengths)]} "
            f"{max(lengths) / sfreq:g} s. Crop them alike."
        )
    onsets, others = [one.tmin for _, one in parts], [n for n in counts if n not in channels]
    bands = sorted({"{highpass:.3g} to {lowpass:.3g} Hz".format_map(one.info) for _, one in parts})
    return channels, sfreq, min(lengths), {
        f"WARNING: by their info, the epochs were filtered to different bands: {abridge(bands)}. "
        "A model can tell subjects apart by that, so filter them alike.": len(bands) > 1,
        f"WARNING: channels that some subjects lack were left out: {abridge(others)}.": others,
        f"The epochs were resampled to the lowest of their rates, {sfreq:g} Hz.": len(rates) > 1,
        f"WARNING: the subjects' epochs begin from {min(onsets):g} to {max(onsets):g} s after "
        "their events, so evoked responses do not line up.": np.ptp(onsets) > 1.5 / sfreq,
    }  # fmt: skip


def _describe(
    epochs: mne.BaseEpochs, subject: str, name: str, labels: Any, metadata: Any
) -> tuple[pd.DataFrame, set[str]]:
    """A row for each epoch, and warnings."""
    metadata, count = epochs.metadata if metadata is None else metadata, len(epochs)
    metadata = pd.DataFrame() if metadata is None else metadata
    people = subjects_of(metadata["subject"], count) if "subject" in metadata else np.empty(0)
    if not subject and not len(people):
        raise InputError(
            "These epochs do not say whose they are. Give a dict from each subject to their "
            "epochs, or give their metadata the column subject."
        )
    if subject and len(set(people)) > 1:
        raise InputError(
            f"By their metadata, the epochs of {subject} are of several subjects. Give them "
            "without a dict around them."
        )
    names = {code: event for event, code in epochs.event_id.items()}
    events = [names.get(code, "") for code in epochs.events[:, 2]]
    marks = epochs.get_annotations_per_epoch()
    bad = np.array(
        [
            any(map(is_bad, [event, *(m[2] for m in own)]))
            for event, own in zip(events, marks, strict=True)
        ]
    )
    marked, warnings = marked_bad(metadata, count)
    # Events count samples at the recording's rate, also after resampling.
    starts = np.rint(epochs.events[:, 0] * epochs.info["sfreq"] / epochs._raw_sfreq)
    return pd.DataFrame({
        "subject": subject or people,
        "recording": name or recordings_in(metadata) or "",
        "label": events if labels is None else column("y", labels, count),
        "start": starts.astype(int),
        "bad": bad | marked,
    }), warnings  # fmt: skip
