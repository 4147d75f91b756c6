"""Fitting a model to one person without their labels, as the study did for its test subjects."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from torch import Tensor, nn

from client.adaptation.person import adapt_unlabelled
from client.alignment import CausalAligner, aligned_inputs, whitener
from client.prediction.cohort import change, spread
from client.prediction.model import Model
from client.prediction.tracks import UNLABELLED, Track
from client.training import predict
from models.errors import InputError

_MOST_WINDOWS, _MOST_VALUES = 4096, 2**25  # that calibrate, so that length costs no memory
_FEWEST_TO_JUDGE = 30  # windows of a calibration that the user chose
_UNDO = "If it holds every class, give --holds every-class."
Masks = list[np.ndarray]  # one for each track, over its windows


@dataclass(frozen=True)
class Calibrated:
    network: nn.Module
    whitener: Tensor | None
    assumed: str  # for the user
    causal: Callable[[np.ndarray], np.ndarray] | None = None

    def probabilities(self, track: Track, wanted: np.ndarray | None = None) -> np.ndarray:
        """A row for every window, which is NaN unless that is usable and wanted."""
        inputs = self.causal or partial(aligned_inputs, self.network, whitener=self.whitener)
        found = [predict(self.network, inputs(batch)) for batch in track.batches(wanted)]
        n_classes = len(self.network.get_parameter("classifier.bias"))
        rows = np.full((len(track.onsets), n_classes), np.nan, dtype=np.float32)
        if found:
            rows[track.usable if wanted is None else track.usable & wanted] = np.concatenate(found)
        return rows


def _masks(tracks: Sequence[Track], joined: np.ndarray) -> Masks:
    return np.split(joined, np.cumsum([len(track.onsets) for track in tracks])[:-1])


def first_seconds(tracks: Sequence[Track], seconds: float, only: int | None = None) -> Masks:
    """The first usable windows of each class, or of each recording if they have no labels."""
    signal = tracks[0].signal
    if seconds < signal.window:
        raise InputError(f"A calibration needs one window at least: {signal.window:g} s.")
    count = int((seconds - signal.window) / signal.step + 1e-9) + 1
    groups = np.concatenate(
        [np.where(t.labels == UNLABELLED, -1 - n, t.labels) for n, t in enumerate(tracks)]
    )
    usable = np.concatenate([track.usable for track in tracks])
    chosen = np.zeros(len(groups), dtype=bool)
    for group in np.unique(groups) if only is None else [only]:
        chosen[np.flatnonzero(usable & (groups == group))[:count]] = True
    return _masks(tracks, chosen)


def apart_from(track: Track, chosen: np.ndarray) -> np.ndarray:
    """The usable windows that share no sample with a chosen one."""
    signal, taken = track.signal, track.onsets[chosen]
    reach = signal.n_times / signal.sfreq - 0.5 / track.recording.raw.info["sfreq"]
    before, after = (np.searchsorted(taken, track.onsets + side * reach) for side in (-1, 1))
    return track.usable & (before == after)


def gather(tracks: Sequence[Track], masks: Masks) -> tuple[np.ndarray, np.ndarray]:
    """The signals and labels of those windows, or of an even spread of them if they are many."""
    signal, joined = tracks[0].signal, np.concatenate(masks)
    most = min(_MOST_WINDOWS, max(_MOST_VALUES // (len(signal.channels) * signal.n_times), 1))
    rows, kept = np.flatnonzero(joined), np.zeros_like(joined)
    kept[rows[spread(len(rows), most)]] = True
    pairs = list(zip(tracks, _masks(tracks, kept), strict=True))
    signals = np.concatenate([batch for track, own in pairs for batch in track.batches(own)])
    return signals, np.concatenate([track.labels[own] for track, own in pairs])


def uncalibrated(model: Model) -> Calibrated | None:
    """For a model that takes nothing from a calibration."""
    adapts = model.adaptation.norm or model.adaptation.self_training
    if model.is_personal:
        return Calibrated(model.saved.build(), model.saved.whitener, "The model is personalised.")
    if not (model.aligns or adapts):
        return Calibrated(model.saved.build(), None, "The model needs no calibration.")
    return None


def causally(model: Model) -> Calibrated:
    network = model.saved.build()
    assumed = "Each window was aligned by itself and those before it, as in the study."
    return Calibrated(network, None, assumed, CausalAligner(network))


def calibrate(
    model: Model, signals: np.ndarray, *, what: str, one_class: bool | None, by_itself: bool
) -> Calibrated:
    """`what` names the `signals`. `by_itself`, they are also all that will be scored.

    Unless the user has said whether they hold `one_class`, the model's cohort judges.
    """
    network, adaptation = model.saved.build(), model.adaptation
    own = whitener(network, signals) if model.aligns else None
    said, as_trained = one_class is not None, model.cohort and not model.cohort.every_class
    if not said and (by_itself or len(signals) >= _FEWEST_TO_JUDGE):
        least = model.cohort.least_change if model.cohort else None
        one_class = least is not None and change(model.saved.spec, model.signal, signals) < least
    if one_class and by_itself and own is not None and not as_trained:
        return _for_one_class(model, own, what, said=said)
    if one_class and not as_trained:
        update = {"self_training": False, "norm": adaptation.norm and not by_itself}
        adaptation = adaptation.model_copy(update=update)
    adapt_unlabelled(network, aligned_inputs(network, signals, own), adaptation)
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
    return Calibrated(network, own, assumed)


def _for_one_class(model: Model, own: Tensor, what: str, *, said: bool) -> Calibrated:
    network, mean = model.saved.build(), model.cohort.alignment if model.cohort else None
    if model.cohort is None or mean is None:
        raise InputError(
            "This model aligns each person by their own signal, which would erase a lone class. "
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
        "erases a lone class, so the labels may mean nothing. See --calibration."
    )
    return Calibrated(network, own, f"{judged}. {warning} {_UNDO}")
