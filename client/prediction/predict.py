"""From recordings to predictions, one person at a time."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from client.eeg.formats.source import NotARecording
from client.prediction.calibration import (
    Calibrated,
    Masks,
    apart_from,
    calibrate,
    causally,
    first_seconds,
    gather,
    uncalibrated,
)
from client.prediction.model import Model
from client.prediction.outputs import Timeline
from client.prediction.sources import Source
from client.prediction.tracks import Scope, Track, open_track, require_usable
from models.errors import InputError, abridge
from study import metrics

Say = Callable[[str], None]


@dataclass(frozen=True, kw_only=True)
class Options:
    scope: Scope = field(default_factory=Scope)
    calibration: Sequence[Source] = ()  # without any, each person's recordings calibrate
    seconds: float | None = None  # of each recording or class that calibrates
    one_class: bool | None = None  # None leaves it to be judged
    causal: bool = False


def by_person(sources: Sequence[Source]) -> dict[str, list[Source]]:
    people = defaultdict(list)
    for source in sorted(sources, key=lambda source: source.listing.file):
        people[source.subject].append(source)
    return people


def open_tracks(sources: Sequence[Source], model: Model, scope: Scope, say: Say) -> list[Track]:
    """A recording that was named has to fit. Of a folder's, those that do not are left out."""
    tracks = []
    for source in sources:
        try:
            track = open_track(source, model, scope)
            if source.listing.named or not scope.labelled or len(track.onsets):
                require_usable([track])
        except InputError as error:
            if source.listing.named:
                raise
            if not isinstance(error, NotARecording):
                say(f"Left out: {error}")
            continue
        for warning in track.warnings:
            say(f"{source.listing.file}: {warning}")
        if not len(track.onsets):
            say(f"Left out: no part of {source.listing.file} is labelled.")
        tracks += [track] * bool(len(track.onsets))
    return tracks


def timelines(
    model: Model, sources: list[Source], options: Options, say: Say
) -> Iterator[Timeline]:
    shared = uncalibrated(model)
    if shared and (options.calibration or options.seconds):
        raise InputError(f"{shared.assumed} Leave out --calibration and --calibration-seconds.")
    if options.calibration:
        if not (tracks := open_tracks(options.calibration, model, Scope(), say)):
            raise InputError("No recording that --calibration names fits the model.")
        shared = _calibrated(model, tracks, options, by_itself=False)[0]
    if shared and not options.causal:
        say(shared.assumed)
    for subject, own in by_person(sources).items():
        if not (tracks := open_tracks(own, model, options.scope, say)):
            continue
        if options.causal:
            yield from (_as_live(model, track, say) for track in tracks)
            continue
        calibrated, scored = shared, [track.usable for track in tracks]
        if not calibrated:
            if len(tracks) > 1 and any(source.guessed for source in own):
                say(f"By their names, {_names(tracks)} are one person's. If not, see --group.")
            calibrated, scored = _calibrated(model, tracks, options, by_itself=True)
            say(calibrated.assumed)
        lines = [_timeline(t, calibrated.probabilities(t), options.scope.labelled) for t in tracks]
        lines = [replace(line, assumed=calibrated.assumed) for line in lines]
        for track, line in zip(tracks, lines, strict=True):
            say(_summary(line, model.classes, track.plan.dropped))
        if options.scope.labelled and any(own.any() for own in scored):
            found = balanced_accuracy(tracks, [line.probabilities for line in lines], scored)
            count = sum(own.sum() for own in scored)
            say(f"{subject}: balanced accuracy {found:.1%} on {count:,} labelled windows.")
        yield from lines


def _names(tracks: Sequence[Track]) -> str:
    return abridge((track.recording.name for track in tracks), 4)


def _calibrated(
    model: Model, tracks: list[Track], options: Options, *, by_itself: bool
) -> tuple[Calibrated, Masks]:
    """And the windows that the study would score."""
    studied, only = model.adaptation.calibration, None
    masks = scored = [track.usable for track in tracks]
    seconds, labelled, what = options.seconds, options.scope.labelled and by_itself, _names(tracks)
    if by_itself and not seconds and studied == "causal":
        return causally(model), scored
    if labelled and not seconds and not isinstance(studied, str):
        seconds, only = studied, model.adaptation.calibration_class
    one_class = options.one_class
    if seconds:
        masks = first_seconds(tracks, seconds, None if only is None else model.classes.index(only))
        if not any(mask.any() for mask in masks):
            raise InputError(f"The model calibrates on {only}, which {what} lacks. Add some.")
        scored = [apart_from(track, mask) for track, mask in zip(tracks, masks, strict=True)]
        what = f"the first {seconds:g} s of {only or 'each class' if labelled else what}"
    if labelled and one_class is None:
        present = {label for t, mask in zip(tracks, masks, strict=True) for label in t.labels[mask]}
        one_class = False if len(present) == len(model.classes) else (bool(only) or None)
    signals, _ = gather(tracks, masks)
    if len(signals) < sum(mask.sum() for mask in masks):
        what = f"{len(signals):,} windows from all over {what}"
    whole = by_itself and not seconds
    return calibrate(model, signals, what=what, one_class=one_class, by_itself=whole), scored


def _timeline(track: Track, probabilities: np.ndarray, labelled: bool = False) -> Timeline:
    return Timeline(
        file=track.recording.name,
        subject=track.recording.subject,
        window=track.signal.n_times / track.signal.sfreq,
        step=track.signal.n_step / track.signal.sfreq,
        onsets=track.onsets,
        probabilities=probabilities,
        truth=track.labels if labelled else None,
    )


def _as_live(model: Model, track: Track, say: Say) -> Timeline:
    from client.live.causal import causal_predictions

    saved = replace(model.saved, preprocessing=track.signal.model_dump())
    blank, onsets, rows = np.full(len(model.classes), np.nan), [], []
    problems: Counter[str] = Counter()
    for one in causal_predictions(saved, track.recording.raw, track.recording.name):
        onsets.append(one.window.onset)
        rows.append(blank if one.probabilities is None else one.probabilities)
        problems.update([str(one.window.problem)] * (one.probabilities is None))
    if not rows:
        raise InputError(f"{track.recording.name} is too short for --causal.")
    line = replace(_timeline(track, np.array(rows)), onsets=np.array(onsets))
    say(_summary(line, model.classes, problems))
    return line


def _summary(line: Timeline, classes: Sequence[str], dropped: Counter[str]) -> str:
    labels = line.labels
    shares = [f"{(labels == n).mean():.0%} {name}" for n, name in enumerate(classes) if n in labels]
    reasons = abridge((f"{reason}: {count:,}" for reason, count in dropped.most_common()), 4)
    shares += [f"{(labels < 0).sum():,} unusable ({reasons})"] * bool(dropped)
    return f"{line.file}: {len(labels):,} window{'s' * (len(labels) > 1)}, {', '.join(shares)}."


def balanced_accuracy(tracks: Sequence[Track], found: Sequence[np.ndarray], masks: Masks) -> float:
    labels = np.concatenate([track.labels[own] for track, own in zip(tracks, masks, strict=True)])
    rows = np.concatenate([rows[own] for rows, own in zip(found, masks, strict=True)])
    one_person = np.zeros(len(labels))
    return metrics.balanced_accuracy(
        metrics.confusions(labels, rows.argmax(axis=1), one_person, n_classes=rows.shape[1])
    )
