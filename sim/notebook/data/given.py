"""Windows as a researcher hands them over."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import mne
import numpy as np
import pandas as pd

from fedeeg.errors import InputError
from sim.notebook.data.columns import column
from sim.notebook.data.epochs import gathered, marked_bad, recordings_in


@dataclass(frozen=True, repr=False)
class Data:
    """Your own windows for `evaluate`, filtered already. Each subject's are in order of time.

    They are checked as a site's recordings are. Dead channels are interpolated, and windows that
    are flat, clipped, incomplete, unlabelled or repeated are left out. The result says so.

    Parameters
    ----------
    signals : ndarray, shape (n, n_chans, n_times)
        The windows in µV. They are not filtered, resampled or referenced again, but
        `signal={"clean": True}` cleans them.
    labels : sequence, shape (n,)
        Each window's class, or None or NaN. Labels are compared as strings, whatever their letter
        case, and by default the classes are sorted.
    subjects : sequence, shape (n,)
        Each window's subject, also compared as strings.
    channels : sequence of str, shape (n_chans,)
        The channels' names.
    sfreq : float
        The sampling rate in Hz.
    starts : sequence of int, shape (n,), or None
        Where each window starts in its recording, in samples. If None, a window is taken to
        overlap the one before it only if they share their samples.
    recordings : sequence, shape (n,), or None
        Each window's session or run, if a subject has several.
    bads : mapping or None
        The bad channels of each subject who has any, or of a `"subject/recording"`.
    unit : {"V", "mV", "uV", "nV"} or None
        That of `signals`. If None it is µV, unless only volts are plausible.
    notes : sequence of str
        Sentences about the data, for the result and the saved model.
    """

    signals: np.ndarray  # (windows, channels, samples)
    labels: Sequence[Any]
    subjects: Sequence[Any]
    channels: Sequence[str]
    sfreq: float
    starts: Sequence[int] | None = None
    _: KW_ONLY
    recordings: Sequence[Any] | None = None
    bads: Mapping[Any, Sequence[str]] | None = None
    unit: str | None = None
    notes: Sequence[str] = ()

    def __repr__(self) -> str:
        return f"<Data of shape {getattr(self.signals, 'shape', '?')} at {self.sfreq} Hz>"

    @classmethod
    def from_epochs(
        cls, epochs: Mapping[Any, mne.BaseEpochs | Sequence[mne.BaseEpochs]] | mne.BaseEpochs
    ) -> Self:
        """Gather each subject's MNE epochs, on the EEG channels that all have, at the lowest rate.

        Parameters
        ----------
        epochs : mapping of str to mne.BaseEpochs or a list of them, or mne.BaseEpochs
            Each subject's epochs, filtered already, whose event names are the classes. Everyone's
            may be in one object if its metadata has the column `subject`. They are left unchanged.

        Returns
        -------
        data : Data
            All the epochs that are not marked bad, as `signals` of shape (n, n_chans, n_times) in
            µV. `starts` holds the events' times in samples at the epochs' rate, and `bads` what
            `info["bads"]` does.

        Raises
        ------
        InputError
            If the subjects share no channel, or their epochs differ in length.
        """
        return cls(**gathered(epochs))

    @classmethod
    def from_moabb(
        cls,
        X: np.ndarray | mne.BaseEpochs,
        y: Sequence[Any],
        metadata: pd.DataFrame,
        *,
        channels: Sequence[str] | None = None,
        sfreq: float | None = None,
    ) -> Self:
        """Take what a MOABB paradigm's `get_data` returns.

        Parameters
        ----------
        X : mne.BaseEpochs, or ndarray of shape (n, n_chans, n_times) in µV
            It is epochs with `return_epochs=True`.
        y : sequence, shape (n,)
            Each trial's class.
        metadata : pandas.DataFrame
            A row for each trial, with its `subject`, and any `session` and `run`.
        channels, sfreq : sequence of str, float
            The channels' names and the rate in Hz. An array needs them, since it has neither.

        Returns
        -------
        data : Data
            Each run of each session is a recording.

        Raises
        ------
        InputError
            If the three do not belong together, or an array lacks `channels` or `sfreq`.
        """
        if not isinstance(metadata, pd.DataFrame) or "subject" not in metadata:
            raise InputError("metadata must be MOABB's DataFrame, with the column subject.")
        if isinstance(X, mne.BaseEpochs):
            if channels is not None or sfreq is not None:
                raise InputError("Epochs know their channels and sfreq, so leave those out.")
            return cls(**gathered(X, labels=y, metadata=metadata))
        if channels is None or sfreq is None:
            raise InputError(
                "MOABB's array names no channels and no rate. Give channels and sfreq, or call "
                "get_data with return_epochs=True."
            )
        data = cls(X, y, metadata["subject"].to_numpy(), channels, sfreq)
        bad, warnings = marked_bad(metadata, len(metadata))
        data = replace(data, recordings=recordings_in(metadata), notes=sorted(warnings))
        if not bad.any():
            return data
        if len(X) != len(bad):
            raise InputError(f"X has {len(X)} trials, and metadata has {len(bad)} rows.")
        kept = cls.from_moabb(
            np.asarray(X)[~bad],
            column("y", y, len(bad))[~bad].tolist(),
            metadata[~bad],
            channels=channels,
            sfreq=sfreq,
        )
        note = f"Trials marked as bad were left out: {bad.sum():,}."
        return replace(kept, notes=[*kept.notes, note])
