"""Federate your own windows, network or Flower strategy, and get a DataFrame."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, get_args

import mne
import numpy as np
import pandas as pd
from flwr.serverapp.strategy import Strategy

from client.dataset.diagnoses import controls_first
from client.dataset.sheets.ids import lookalikes
from client.eeg.windows import Windows, by_subject
from fedeeg.errors import InputError
from sim.datasets.arrays import cleaned_cohort
from sim.datasets.base import Cohort, Dataset, inferred_level
from sim.evaluation.protocols import make_folds
from sim.evaluation.provenance import require_unseen
from sim.evaluation.results import build_results
from sim.execution.workers import run_task
from sim.own_model import Network, model_tables
from sim.run import prepare
from sim.studies import load_study
from study.defaults import merge, resolve
from study.schema import Arm, Study

_OWN = "own"


@dataclass(frozen=True)
class Data:
    """Your own windows for `evaluate`, filtered already. Each subject's are in order of time.

    Parameters
    ----------
    signals : ndarray, shape (n, n_chans, n_times)
        The windows in µV, all finite. They are not filtered, resampled or referenced again,
        but `signal={"clean": True}` cleans them.
    labels : sequence, shape (n,)
        Each window's class. Labels are compared as strings, and by default the classes are sorted.
    subjects : sequence, shape (n,)
        Each window's subject, also compared as strings.
    channels : sequence of str, shape (n_chans,)
        The channels' names.
    sfreq : float
        The sampling rate in Hz.
    starts : sequence of int, shape (n,), or None
        Where each window starts in its subject's recording, in samples. If None, no two windows
        are taken to overlap.
    """

    signals: np.ndarray  # (windows, channels, samples)
    labels: Sequence[Any]
    subjects: Sequence[Any]
    channels: Sequence[str]
    sfreq: float
    starts: Sequence[int] | None = None  # in samples; without them, no two windows overlap

    @classmethod
    def from_epochs(cls, epochs: Mapping[str, mne.BaseEpochs]) -> Self:
        """Gather each subject's MNE epochs. Only EEG channels are used.

        Parameters
        ----------
        epochs : mapping of str to mne.BaseEpochs
            Each subject's epochs, filtered already, whose event names are the classes. They are
            left unchanged.

        Returns
        -------
        data : Data
            All the epochs, as `signals` of shape (n, n_chans, n_times) in µV. `starts` holds the
            events' times in samples at the epochs' rate.

        Raises
        ------
        InputError
            Unless all subjects have the same channels, sampling rate and length of epoch.
        """
        own = {subject: one.copy().load_data().pick("eeg") for subject, one in epochs.items()}
        forms = {(tuple(one.ch_names), one.info["sfreq"], len(one.times)) for one in own.values()}
        if len(forms) != 1:
            raise InputError("All subjects' epochs need the same channels, rate and length.")
        [(channels, sfreq, _)] = forms
        names = [{code: name for name, code in one.event_id.items()} for one in own.values()]
        return cls(
            signals=np.concatenate([one.get_data(units="uV") for one in own.values()]),
            labels=[
                n[code]
                for n, one in zip(names, own.values(), strict=True)
                for code in one.events[:, 2]
            ],
            subjects=[subject for subject, one in own.items() for _ in range(len(one))],
            channels=channels,
            sfreq=sfreq,
            # Events count samples at the recording's rate, also after resampling.
            starts=[
                round(at * sfreq / one._raw_sfreq)
                for one in own.values()
                for at in one.events[:, 0]
            ],
        )


def evaluate(
    data: Data | str,
    *,
    model: Network = None,
    strategy: Callable[[], Strategy] | None = None,
    device: str = "auto",
    **tables: Any,
) -> pd.DataFrame:
    """Simulate a study in this process, and score each test subject in each arm.

    Parameters
    ----------
    data : Data or str
        Your own windows, of shape (n, n_chans, n_times) in µV, or the name of a data set.
    model : str, class, callable, torch.nn.Module or None
        A model's name, or your own network, as docs/models.md tells. That maps inputs
        (n, n_chans, n_times) to logits (n, n_classes). If None, the study's default is used.
    strategy : callable or None
        Makes a Flower strategy for the federated arm. If None, the study's own is used.
    device : {"auto", "cpu", "cuda"}
        Where to train. "auto" takes a CUDA GPU if there is one.
    **tables
        The study file's tables and keys, such as `federation={"rounds": 5}`.

    Returns
    -------
    frame : pandas.DataFrame
        A row for each test subject and arm. The columns are `subject`, `arm`, `balanced_accuracy`
        and `accuracy` (both from 0 to 1), `windows` (how many were tested), `site` and
        `target_data`. `attrs["results"]` is what results.json would hold.

    Raises
    ------
    InputError
        If the arrays do not fit each other or are not finite, if a key is unknown or wrong, or if
        your network fails its trials.
    """
    with model_tables(model) as named:
        study, dataset = _study_of(data, merge(tables, named))
        if strategy and study.from_sums:  # a strategy combines weights, so sites must train some
            steps = {"training": {"optimizer": "adam" if study.level == "subject" else "sgd"}}
            study, dataset = _study_of(data, merge(tables, named, steps))
        experiment, dataset, sites = prepare(study, device=device, dataset=dataset)
        experiment = replace(experiment, strategy=strategy)
        folds = make_folds(study, experiment.simulation, experiment.windows, sites)
        require_unseen(experiment, folds)
        outcomes = {
            arm: [run_task(experiment, (fold, arm), 0, None)[1] for fold in folds]
            for arm in get_args(Arm)
            if arm in experiment.simulation.arms
        }
        results = build_results(experiment, dataset, sites, folds, outcomes)
    frame = pd.DataFrame(
        {"subject": subject, "arm": arm, **own, "target_data": results["target_data"]}
        for arm, scores in results["arms"].items()
        for subject, own in scores["subjects"].items()
    )
    frame.attrs["results"] = results
    return frame


def _study_of(data: Data | str, tables: dict[str, Any]) -> tuple[Study, Dataset | None]:
    if isinstance(data, str):
        return load_study(None, merge(tables, {"simulation": {"dataset": data}})), None
    defaults = _defaults(data, tables)
    study = resolve(merge(tables, {"simulation": {"dataset": _OWN}}), data_defaults=defaults)
    windows = _windows(data, study.classes, study.signal.model_dump(), defaults["signal"])
    cohort = cleaned_cohort(windows, study) if study.signal.clean else Cohort(windows)
    return study, Dataset(
        load=lambda *_: cohort, defaults=dict, credit="Your own data.", public=False
    )


def _defaults(data: Data, stated: dict[str, Any]) -> dict[str, Any]:
    shape = np.shape(data.signals)
    lengths = {
        len(data.labels),
        len(data.subjects),
        len(data.labels if data.starts is None else data.starts),
    }
    if len(shape) != 3 or shape[1] != len(data.channels) or lengths != {shape[0]}:
        raise InputError(
            f"signals has the shape {shape}. It must be (windows, channels, samples), with a label "
            "and a subject for each window, and a name for each channel."
        )
    if not np.isfinite(data.signals).all():
        raise InputError("signals holds values that are not finite.")
    seconds = shape[2] / data.sfreq
    signal = {
        "channels": list(data.channels),
        "sfreq": float(data.sfreq),
        "window": seconds,
        "step": seconds,
    }
    classes = sorted({str(label) for label in data.labels})
    signal |= {"band": "none", "reference": "none"}
    labels, people = np.array(data.labels, str), by_subject(np.array(data.subjects, str))
    level = inferred_level(stated, [set(labels[rows]) for rows in people.values()])
    return {
        "classes": controls_first(classes) if level == "subject" else classes,
        "level": level,
        "signal": signal,
        "simulation": {"arms": list(get_args(Arm))},
    }


def _windows(
    data: Data, classes: list[str], stated: dict[str, Any], given: dict[str, Any]
) -> Windows:
    if changed := [key for key in given if stated[key] != given[key]]:
        raise InputError(f"Your windows are used as they are, so leave out signal.{changed[0]}.")
    subjects, starts = np.array(data.subjects, str), np.zeros(len(data.labels), int)
    if problems := lookalikes(subjects.tolist()):
        raise InputError(problems[0])
    for rows in by_subject(subjects).values():
        starts[rows] = np.shape(data.signals)[2] * np.arange(len(rows))
    labels = np.array(
        [classes.index(name) if name in classes else -1 for name in map(str, data.labels)]
    )
    starts = starts if data.starts is None else np.array(data.starts, int)
    signals = np.asarray(data.signals, np.float32)
    return Windows(
        signals=signals, labels=labels, subjects=subjects, recordings=subjects, starts=starts
    ).take(labels >= 0)
