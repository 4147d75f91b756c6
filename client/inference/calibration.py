"""Fitting a model to one person, as the study did for its test subjects."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from client.inference.model import Model
from client.inference.recordings import UNLABELLED, WindowedRecording
from client.learning.adaptation import adapt_unlabelled, fine_tune
from client.learning.alignment import CausalAligner
from client.learning.calibration import Calibration, align, for_one_class
from client.learning.calibration_split import first_seconds, overlaps
from client.learning.cohort_statistics import change, spread
from client.learning.examples import Examples
from fedeeg.errors import InputError
from models.own.network import n_outputs_of
from study.defaults import resolve
from study.schema import Adaptation, Study
from study.seeds import derive_seed
from study.starting_point import FROM_SCRATCH

_MOST_WINDOWS, _MOST_VALUES = 4096, 2**25  # that calibrate, so that length costs no memory
_FEWEST_TO_JUDGE = 30  # windows of a calibration that the user chose
_UNDO = "If it holds every class, give --holds every-class."
UNSURE = (
    "The model is unsure of this person, so its labels may be wholly wrong. Calibrate it with "
    "their labels: fedeeg-site personalise."
)
Masks = list[np.ndarray]  # one for each recording, over its windows


@dataclass(frozen=True)
class Calibrated(Calibration):
    assumed: str = ""  # for the user
    unsure: bool = False

    @property
    def told(self) -> str:
        return self.assumed + f"\nWARNING: {UNSURE}" * self.unsure

    def probabilities(
        self, recording: WindowedRecording, wanted: np.ndarray | None = None
    ) -> np.ndarray:
        """(n_windows, n_classes). A row is NaN unless its window is usable and in the mask."""
        n_classes = n_outputs_of(self.network)
        rows = np.full((len(recording.onsets), n_classes), np.nan, dtype=np.float32)
        if found := [self.predict(batch) for batch in recording.batches(wanted)]:
            scored = recording.usable if wanted is None else recording.usable & wanted
            rows[scored] = np.concatenate(found)
        return rows


def _masks(recordings: Sequence[WindowedRecording], joined: np.ndarray) -> Masks:
    """Split a mask (n,) over all recordings' windows into one for each recording."""
    return np.split(joined, np.cumsum([len(recording.onsets) for recording in recordings])[:-1])


def opening_windows(
    recordings: Sequence[WindowedRecording], seconds: float, only: int | None = None
) -> Masks:
    """The first usable windows of each class, or of each recording if they have no labels."""
    signal = recordings[0].signal
    if seconds < signal.window:
        raise InputError(f"A calibration needs one window at least: {signal.window:g} s.")
    groups = np.concatenate(
        [np.where(t.labels == UNLABELLED, -1 - n, t.labels) for n, t in enumerate(recordings)]
    )
    chosen = np.concatenate([recording.usable for recording in recordings])
    chosen[chosen] = first_seconds(signal, groups[chosen], seconds, only)
    return _masks(recordings, chosen)


def apart_from(recording: WindowedRecording, chosen: np.ndarray) -> np.ndarray:
    """The usable windows that share no sample with a chosen one. Both are masks (n_windows,)."""
    signal, onsets = recording.signal, recording.onsets
    reach = signal.n_times / signal.sfreq - 0.5 / recording.source.raw.info["sfreq"]
    return recording.usable & ~overlaps(onsets, onsets[chosen], reach)


def gather(recordings: Sequence[WindowedRecording], masks: Masks) -> tuple[np.ndarray, np.ndarray]:
    """The signals and labels of those windows, or of an even spread of them if they are many."""
    signal, joined = recordings[0].signal, np.concatenate(masks)
    most = min(_MOST_WINDOWS, max(_MOST_VALUES // (len(signal.channels) * signal.n_times), 1))
    rows, kept = np.flatnonzero(joined), np.zeros_like(joined)
    kept[rows[spread(len(rows), most)]] = True
    pairs = list(zip(recordings, _masks(recordings, kept), strict=True))
    signals = np.concatenate(
        [batch for recording, own in pairs for batch in recording.batches(own)]
    )
    return signals, np.concatenate([recording.labels[own] for recording, own in pairs])


def uncalibrated(model: Model) -> Calibrated | None:
    """For a model that takes nothing from a calibration."""
    adapts = model.adaptation.norm or model.adaptation.self_training
    if model.is_personal:
        assumed = "The model is personalised."
        return Calibrated(model.saved.build(), model.saved.whitener, assumed, model.was_unsure)
    if not (model.aligns or adapts):
        return Calibrated(model.saved.build(), None, "The model needs no calibration.")
    return None


def causally(model: Model) -> Calibrated:
    network = model.saved.build()
    assumed = "Each window was aligned by itself and those before it, as in the study."
    return Calibrated(network, CausalAligner(network), assumed)


def calibrate(
    model: Model, signals: np.ndarray, *, what: str, one_class: bool | None, by_itself: bool
) -> Calibrated:
    """Adapt the model, without labels, to one person's windows (n, n_chans, n_times) in µV.

    `what` names the `signals`. `by_itself`, they are also all that will be scored. Unless the user
    has said whether they hold `one_class`, the model's cohort judges.
    """
    network, adaptation = model.saved.build(), model.adaptation
    aligned = align(network, signals)
    said, as_trained = one_class is not None, model.cohort and not model.cohort.every_class
    if not said and (by_itself or len(signals) >= _FEWEST_TO_JUDGE):
        least = model.cohort.least_change if model.cohort else None
        one_class = least is not None and change(model.saved.spec, model.signal, signals) < least
    if one_class and by_itself and aligned.whitener is not None and not as_trained:
        return _aligned_like_cohort(model, aligned.whitener, what, said=said)
    if one_class and not as_trained:
        norm = adaptation.norm and not by_itself
        adaptation = for_one_class(adaptation).model_copy(update={"norm": norm})
    unsure = adapt_unlabelled(network, aligned.inputs(signals), adaptation)
    steps = {
        "alignment": model.aligns,
        "batch norm": adaptation.norm,
        "self-training": adaptation.self_training,
    }
    done = ", ".join(step for step, used in steps.items() if used) or "nothing to adapt"
    assumed = f"Calibrated on {what} ({done})."
    if one_class and not said:
        assumed += f" That signal seems to hold one state, so it was taken as one class. {_UNDO}"
    elif not (said or as_trained):
        assumed += " That assumes similar amounts of every class. If there is only one, " + (
            "the labels mean nothing: see --holds." if by_itself else "give --holds one-class."
        )
    return Calibrated(network, aligned.whitener, assumed, unsure)


def _aligned_like_cohort(model: Model, own: Tensor, what: str, *, said: bool) -> Calibrated:
    """For a lone class. `own` is the person's whitener (..., n_chans, n_chans)."""
    network, mean = model.saved.build(), model.cohort.alignment if model.cohort else None
    if model.cohort is None or mean is None:
        raise InputError(
            "This model aligns each person by their own signal, which does not work if that holds "
            "only one class. "
            "Give --calibration another recording of theirs, or personalise the model."
        )
    near, borrowed = model.cohort.resembles(own), "aligned like the people who trained the model"
    if said:
        doubt = "" if near else " WARNING: its signal is unlike theirs, so expect little."
        return Calibrated(network, mean, f"Took {what} as one class, and {borrowed}.{doubt}")
    judged = f"The signal of {what} seems to hold one state, so it was taken as one class"
    if near:
        return Calibrated(network, mean, f"{judged} and {borrowed}. {_UNDO}")
    warning = (
        "WARNING: it is too unlike the training data to be aligned by that, and its own alignment "
        "does not work for one class, so the labels may mean nothing. See --calibration."
    )
    return Calibrated(network, own, f"{judged}. {warning} {_UNDO}")


def fine_tuned(model: Model, signals: np.ndarray, labels: np.ndarray) -> Calibrated:
    """Aligned to one person's windows (n, n_chans, n_times) in µV, and fitted to their labels."""
    network = model.saved.build()
    fitted = Calibrated(network, align(network, signals).whitener)
    examples = Examples(fitted.inputs(signals), labels)
    fine_tune(network, examples, _study_of(model), seed=derive_seed("personalise"))
    return fitted


def _study_of(model: Model) -> Study:
    spec, adaptation = model.saved.spec, model.adaptation.model_dump()
    if spec.name == "tangent" and model.adaptation.learning_rate == Adaptation().learning_rate:
        # Adam moves each weight alike, so the default hardly moves a headset's few features.
        adaptation["learning_rate"] = 1 / model.saved.weights["classifier.weight"].shape[1]
    tables = {"signal": model.signal.model_dump(), "adaptation": adaptation}
    network = {"name": spec.name, "preset": spec.preset, "norm": spec.norm}
    return resolve(
        {"classes": list(spec.classes), "model": network | {"base": FROM_SCRATCH}, **tables}
    )
