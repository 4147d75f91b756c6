"""From recordings to predictions, one person at a time."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from client.eeg.formats.source import NotARecording
from client.inference.calibration import (
    Calibrated,
    Masks,
    apart_from,
    calibrate,
    causally,
    gather,
    opening_windows,
    uncalibrated,
)
from client.inference.model import Model
from client.inference.outputs import Timeline
from client.inference.recordings import Scope, WindowedRecording, open_recording, require_usable
from client.inference.sources import Source, require_finite
from fedeeg.aliases import Say
from fedeeg.errors import InputError, abridge
from study import metrics


@dataclass(frozen=True, kw_only=True)
class Options:
    scope: Scope = field(default_factory=Scope)
    calibration: Sequence[Source] = ()  # without any, each person's recordings calibrate
    seconds: float | None = None  # of each recording or class that calibrates
    one_class: bool | None = None  # None leaves it to be judged
    causal: bool = False

    def __post_init__(self) -> None:
        require_finite(self.seconds)
        calibrates = self.calibration or self.seconds or self.one_class is not None
        if self.causal and (calibrates or self.scope != Scope()):
            raise InputError(
                "--causal takes whole recordings and calibrates as it goes. Leave out the options "
                "for times, labels and calibration, or personalise the model first."
            )


def by_person(sources: Sequence[Source]) -> dict[str, list[Source]]:
    people = defaultdict(list)
    for source in sorted(sources, key=lambda source: source.listing.file):
        people[source.subject].append(source)
    return people


def open_recordings(
    sources: Sequence[Source], model: Model, scope: Scope, say: Say
) -> list[WindowedRecording]:
    """A recording that was named has to fit. Of a folder's, those that do not are left out."""
    recordings = []
    for source in sources:
        try:
            recording = open_recording(source, model, scope)
            if source.listing.named or not scope.labelled or len(recording.onsets):
                require_usable([recording])
        except InputError as error:
            if source.listing.named:
                raise
            if not isinstance(error, NotARecording):
                say(f"Left out: {error}")
            continue
        for warning in recording.warnings:
            say(f"{source.listing.file}: {warning}")
        if not len(recording.onsets):
            say(f"Left out: no part of {source.listing.file} is labelled.")
        recordings += [recording] * bool(len(recording.onsets))
    return recordings


def timelines(
    model: Model, sources: list[Source], options: Options, say: Say
) -> Iterator[Timeline]:
    shared = uncalibrated(model)
    if shared and (options.calibration or options.seconds):
        raise InputError(f"{shared.assumed} Leave out --calibration and --calibration-seconds.")
    if options.calibration:
        if not (recordings := open_recordings(options.calibration, model, Scope(), say)):
            raise InputError("No recording that --calibration names fits the model.")
        shared = _calibrated(model, recordings, options, by_itself=False)[0]
    if shared and not options.causal:
        say(shared.told)
    for subject, own in by_person(sources).items():
        if not (recordings := open_recordings(own, model, options.scope, say)):
            continue
        if options.causal:
            yield from (_as_live(model, recording, say) for recording in recordings)
            continue
        calibrated, scored = shared, [recording.usable for recording in recordings]
        if not calibrated:
            if len(recordings) > 1 and any(source.guessed for source in own):
                say(
                    f"By their names, {_names(recordings)} are one person's. If they are not, give "
                    "--group file."
                )
            calibrated, scored = _calibrated(model, recordings, options, by_itself=True)
            say(calibrated.told)
        lines = [
            _timeline(t, calibrated.probabilities(t), options.scope.labelled) for t in recordings
        ]
        lines = [replace(line, assumed=calibrated.told, unsure=calibrated.unsure) for line in lines]
        for recording, line in zip(recordings, lines, strict=True):
            say(_summary(line, model.classes, recording.plan.dropped))
        if options.scope.labelled and any(own.any() for own in scored):
            found = balanced_accuracy(recordings, [line.probabilities for line in lines], scored)
            count = sum(own.sum() for own in scored)
            say(f"{subject}: balanced accuracy {found:.1%} on {count:,} labelled windows.")
        yield from lines


def _names(recordings: Sequence[WindowedRecording]) -> str:
    return abridge((recording.source.name for recording in recordings), 4)


def _calibrated(
    model: Model, recordings: list[WindowedRecording], options: Options, *, by_itself: bool
) -> tuple[Calibrated, Masks]:
    """And the windows that the study would score."""
    studied, only = model.adaptation.calibration, None
    masks = scored = [recording.usable for recording in recordings]
    seconds = options.seconds
    labelled = options.scope.labelled and by_itself
    what = _names(recordings)
    if by_itself and not seconds and studied == "causal":
        return causally(model), scored
    if labelled and not seconds and not isinstance(studied, str):
        seconds, only = studied, model.adaptation.calibration_class
    one_class = options.one_class
    if seconds:
        masks = opening_windows(
            recordings, seconds, None if only is None else model.classes.index(only)
        )
        if not any(mask.any() for mask in masks):
            raise InputError(f"The model calibrates on {only}, which {what} lacks. Add some.")
        scored = [
            apart_from(recording, mask) for recording, mask in zip(recordings, masks, strict=True)
        ]
        what = f"the first {seconds:g} s of {only or 'each class' if labelled else what}"
    if labelled and one_class is None:
        present = {
            label for t, mask in zip(recordings, masks, strict=True) for label in t.labels[mask]
        }
        one_class = False if len(present) == len(model.classes) else (bool(only) or None)
    signals, _ = gather(recordings, masks)
    if len(signals) < sum(mask.sum() for mask in masks):
        what = f"{len(signals):,} windows from all over {what}"
    whole = by_itself and not seconds
    return calibrate(model, signals, what=what, one_class=one_class, by_itself=whole), scored


def _timeline(
    recording: WindowedRecording, probabilities: np.ndarray, labelled: bool = False
) -> Timeline:
    """From probabilities (n, n_classes), with a row for every window of the recording."""
    return Timeline(
        file=recording.source.name,
        subject=recording.source.subject,
        window=recording.signal.n_times / recording.signal.sfreq,
        step=recording.signal.n_step / recording.signal.sfreq,
        onsets=recording.onsets,
        probabilities=probabilities,
        truth=recording.labels if labelled else None,
    )


def _as_live(model: Model, recording: WindowedRecording, say: Say) -> Timeline:
    from client.inference.live.doubt import Doubter
    from client.inference.live.predictor import causal_predictions

    saved = replace(model.saved, preprocessing=recording.signal.model_dump())
    blank, onsets, rows = np.full(len(model.classes), np.nan), [], []
    problems: Counter[str] = Counter()
    doubts, source = [], recording.source
    for one in causal_predictions(saved, source.raw, source.name, Doubter(model)):
        doubts.append(one.doubt)
        onsets.append(one.window.onset)
        rows.append(blank if one.probabilities is None else one.probabilities)
        problems.update([str(one.window.problem)] * (one.probabilities is None))
    if not rows:
        raise InputError(f"{recording.source.name} is too short for --causal.")
    line = replace(_timeline(recording, np.array(rows)), onsets=np.array(onsets))
    say(_summary(line, model.classes, problems))
    if warning := doubts[-1] and f"WARNING: {doubts[-1]}":
        say(warning)
    return replace(line, assumed=warning, unsure=np.array(doubts) != "")


def _summary(line: Timeline, classes: Sequence[str], dropped: Counter[str]) -> str:
    labels = line.labels
    shares = [f"{(labels == n).mean():.0%} {name}" for n, name in enumerate(classes) if n in labels]
    reasons = abridge((f"{reason}: {count:,}" for reason, count in dropped.most_common()), 4)
    shares += [f"{(labels < 0).sum():,} unusable ({reasons})"] * bool(dropped)
    return f"{line.file}: {len(labels):,} window{'s' * (len(labels) > 1)}, {', '.join(shares)}."


def balanced_accuracy(
    recordings: Sequence[WindowedRecording], found: Sequence[np.ndarray], masks: Masks
) -> float:
    """Of one person, from each recording's probabilities (n, n_classes) and mask (n,)."""
    labels = np.concatenate(
        [recording.labels[own] for recording, own in zip(recordings, masks, strict=True)]
    )
    rows = np.concatenate([rows[own] for rows, own in zip(found, masks, strict=True)])
    one_person = np.zeros(len(labels))
    return metrics.balanced_accuracy(
        metrics.confusions(labels, rows.argmax(axis=1), one_person, n_classes=rows.shape[1])
    )
