"""One person's own model, and whether it is any better."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.stats import binomtest

from client.dataset.duplicates import Seen
from client.dataset.site_file import Range
from client.inference.calibration import (
    Calibrated,
    Masks,
    apart_from,
    calibrate,
    fine_tuned,
    gather,
    opening_windows,
    uncalibrated,
)
from client.inference.model import Model, open_model
from client.inference.recordings import Scope, WindowedRecording
from client.inference.sources import Source, find_sources, require_finite
from client.inference.timelines import balanced_accuracy, by_person, open_recordings
from client.learning.device import reproducible
from fedeeg.aliases import Json, Say
from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError, abridge, suggest
from fedeeg.text import fold
from models.weights import get_weights
from study.schema import Adaptation

_LONGEST_DEFAULT = 120  # seconds of each class
_FEWEST_TESTED = 3  # windows of each class


def run_personalise(
    model_path: Path,
    paths: list[Path],
    out: Path,
    *,
    scope: Scope,
    classes: Sequence[str] = (),
    seconds: float | None = None,
    one_class: bool | None = None,
    sfreq: float | None = None,
    say: Say,
) -> Json:
    """Returns what the new model's origin says of it. An unlabelled `scope` only calibrates."""
    require_finite(seconds)
    if (scope.labelled and one_class is not None) or (classes and not scope.labelled):
        raise InputError("--holds goes with --unlabelled, and --class goes without it.")
    if out.exists():
        raise InputError(f"--out {out} exists. Name a new file, or remove that one first.")
    model = open_model(model_path)
    model.require_windows("personalise")
    if model.is_personal:
        raise InputError(f"{model_path} is personalised already. Start from the shared model.")
    sources = _labelled_as(find_sources(paths, sfreq=sfreq), classes, model)
    for source, name in zip(sources, classes, strict=False):
        say(f"{source.listing.file} is taken as {name}.")
    known = [source for source in sources if not (source.guessed and source.listing.named)]
    if len(people := list(by_person(known))) > 1:
        raise InputError(
            f"These seem to be {len(people)} people: {abridge(people, 4)}. Name one person's files."
        )
    with reproducible():
        if not (recordings := open_recordings(sources, model, scope, say)):
            raise InputError("No recording there is labelled and fits the model.")
        _require_distinct(recordings)
        if scope.labelled:
            fitted, about = _with_labels(model, recordings, seconds, say)
        else:
            fitted, about = _without_labels(model, recordings, seconds, one_class, say)
    # Without the digests, a study that starts from this model says that it cannot check for leaks.
    origin = {k: v for k, v in model.saved.origin.items() if k not in ("cohort", "recordings")}
    origin |= {"adaptation": Adaptation().model_dump(), "personalised": about}
    weights = model.saved.weights | get_weights(fitted.network)
    saved = replace(model.saved, weights=weights, whitener=fitted.whitener, origin=origin)
    out.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(out, saved.to_bytes(), private=True)
    say(f"Wrote {out}. It is made from this person's EEG, so protect it like their recordings.")
    return about


def _labelled_as(sources: list[Source], classes: Sequence[str], model: Model) -> list[Source]:
    if not classes:
        return sources
    if len(classes) != len(sources):
        files = abridge((source.listing.file for source in sources), 6)
        raise InputError(f"Give --class once for each recording, in their order: {files}.")
    for name in classes:
        if fold(name) not in map(fold, model.classes):
            raise InputError(f"The model has no class {name!r}. {suggest(name, model.classes)}")
    return [
        replace(one, listing=replace(one.listing, ranges=(Range.model_validate({"class": name}),)))
        for one, name in zip(sources, classes, strict=True)
    ]


def _require_distinct(recordings: Sequence[WindowedRecording]) -> None:
    seen = Seen()
    for recording in recordings:
        if twin := seen.twin(recording.source.name, recording.survey.fingerprints):
            raise InputError(f"{recording.source.name} is the same recording as {twin}. Name one.")


def _without_labels(
    model: Model,
    recordings: list[WindowedRecording],
    seconds: float | None,
    one_class: bool | None,
    say: Say,
) -> tuple[Calibrated, Json]:
    if uncalibrated(model):
        raise InputError("This model takes nothing from unlabelled signal. Give it labels.")
    masks = (
        opening_windows(recordings, seconds)
        if seconds
        else [recording.usable for recording in recordings]
    )
    signals, _ = gather(recordings, masks)
    what = f"{len(signals):,} windows"
    fitted = calibrate(model, signals, what=what, one_class=one_class, by_itself=False)
    say(f"{fitted.told}\nWithout labels, nothing shows whether this helps.")
    about = {"fine_tuned": False, "calibration_windows": len(signals), "unsure": fitted.unsure}
    return fitted, about


def _split(
    model: Model, recordings: list[WindowedRecording], seconds: float | None
) -> tuple[float, Masks, Masks]:
    """The first seconds of each class, and the windows after them."""
    signal, n_classes = model.signal, len(model.classes)

    def counts(masks: Masks) -> np.ndarray:
        labels = [recording.labels[own] for recording, own in zip(recordings, masks, strict=True)]
        return np.bincount(np.concatenate(labels), minlength=n_classes)

    held = counts([recording.usable for recording in recordings])
    if lacking := [name for name, count in zip(model.classes, held, strict=True) if not count]:
        raise InputError(
            f"Nothing usable is labelled {abridge(lacking)}. Add a recording of it, or give "
            "--unlabelled to calibrate without labels."
        )
    half = signal.window + signal.step * max(held.min() // 2 - 1, 0)
    seconds = seconds or min(half, max(_LONGEST_DEFAULT, signal.window))
    first = opening_windows(recordings, seconds)
    later = [apart_from(recording, own) for recording, own in zip(recordings, first, strict=True)]
    if counts(later).min() < _FEWEST_TESTED:
        raise InputError(
            f"There is too little {model.classes[counts(later).argmin()]} for {seconds:g} s of "
            "calibration and a test after it. Record more, or lower --calibration-seconds."
        )
    return float(seconds), first, later


def _with_labels(
    model: Model, recordings: list[WindowedRecording], seconds: float | None, say: Say
) -> tuple[Calibrated, Json]:
    seconds, first, later = _split(model, recordings, seconds)
    signals, labels = gather(recordings, first)
    before = calibrate(model, signals, what="", one_class=False, by_itself=False)
    after = fine_tuned(model, signals, labels)
    pairs = list(zip(recordings, later, strict=True))
    found = [
        [one.probabilities(recording, own) for recording, own in pairs] for one in (before, after)
    ]
    old, new = (balanced_accuracy(recordings, rows, later) for rows in found)
    tested, helped = int(sum(own.sum() for own in later)), new > old
    say(
        f"Calibrated on the first {seconds:g} s of each class, and tested on {tested:,} later "
        f"windows.\nBalanced accuracy, where chance is {1 / len(model.classes):.1%}:\n"
        f"  before {old:7.1%}  the shared model, without this person's labels\n"
        f"  after  {new:7.1%}  fine-tuned on their labels"
    )
    if not helped:
        say("Adapting did not help. The model was saved as it was before fine-tuning.")
    elif _is_clear(pairs, found):
        say("Adapting helped.")
    else:
        say("Adapting may have helped, but on so few windows this gain could be chance.")
    if old < 0.5 / len(model.classes):
        say(
            "WARNING: the shared model was far below chance. That happens for some people, and "
            "also when the labels are swapped. Check which signal has which class."
        )
    if sum(len(recording.source.spans) for recording in recordings) <= len(model.classes):
        say("Each class is one stretch, so drift flatters these figures. Expect less another day.")
    return after if helped else before, {
        "fine_tuned": helped,
        "calibration_windows": len(labels),
        "test_windows": tested,
        "before": old,
        "after": new,
    }


def _is_clear(
    pairs: list[tuple[WindowedRecording, np.ndarray]], found: list[list[np.ndarray]]
) -> bool:
    """A sign test over windows that do not overlap.

    Each recording is paired with a mask (n,) of its test windows. `found` holds each one's
    probabilities (n, n_classes), before and after fine-tuning.
    """
    signal, gains = pairs[0][0].signal, []
    for (recording, own), old, new in zip(pairs, *found, strict=True):
        was, now = (rows[own].argmax(axis=1) == recording.labels[own] for rows in (old, new))
        gains += (now.astype(int) - was)[:: math.ceil(signal.n_times / signal.n_step)].tolist()
    won, lost = gains.count(1), gains.count(-1)
    return won > lost and binomtest(won, won + lost).pvalue < 0.05
