"""SECNN-LSTM and its ablation, on the Bonn recordings."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fedeeg.pages.plots import GRID_LINE, new_figure, styled
from sim.recipes import read_recipe
from sim.reproduce.detection import first_of
from sim.reproduce.reproduction import COLUMNS, Cell, Paper, Reproduction, Score, Table, headline
from sim.reproduce.request import Request, Trained
from sim.reproduce.runs import (
    LINES,
    Runs,
    counts,
    gain,
    leak_and_federation,
    read_once,
    shuffled,
    three_ways,
    used_of_tested,
)
from study import metrics
from study.defaults import merge
from study.schema import Arm
from study.validation import Tables

PUBLISHED = {"secnn-lstm": ("SECNN-LSTM", 0.8304), "cnn-lstm": ("CNN-LSTM", 0.7987)}
FULL: Tables = {"simulation": {"folds": 5}}
QUICK: Tables = {
    "simulation": {"folds": 2},
    "federation": {"rounds": 6, "average": 1, "momentum": 0.0},
}
_DEPARTURES = (
    "The paper shuffles chunks, so parts of one recording are on both sides. It does not say what "
    "share it tested, and as-published tests one fold of the shuffled chunks.",
    "The paper gives no sizes, input scaling or augmentation, and trains for 400 epochs at 0.001. "
    "Our network also reads the signal's differences, has no dropout, and trains on random crops. "
    "Those settings were chosen on the first of Bonn's five sound folds.",
)


def reproduce(request: Request) -> Reproduction:
    tuned = read_recipe("bonn", "secnn-lstm")
    plain = merge({"signal": {"alignment": "none"}}, QUICK if request.quick else FULL)
    dataset, n_subjects = read_once(request, merge(tuned, plain))
    folds = max(min(plain["simulation"]["folds"], n_subjects), 2)
    runs, untuned = {}, {}
    for name in PUBLISHED:
        own = merge(plain, {"model": {"name": name}, "simulation": {"folds": folds}})
        runs[name] = three_ways(request, dataset, merge(tuned, own), once=True)
        untuned[name] = shuffled(request, dataset, own, once=True)
    sound = runs["secnn-lstm"].sound
    study, results = sound.experiment.study, sound.results
    training, federation = study.training, study.federation
    with styled():
        figure = _curves(runs)
    return Reproduction(
        data=f"{len(sound.experiment.windows):,} chunks of {study.spec.n_times} samples from "
        f"{n_subjects} {dataset.unit}s. Classes: {', '.join(study.classes)}. {dataset.credit}",
        stand_in=request.dataset != "bonn",
        synthetic=dataset.synthetic,
        target_data=f"{used_of_tested(results)} As-published trains on their other "
        "chunks, with labels.",
        schedule=f"{folds} folds, {federation.rounds} epochs, one seed. Adam at "
        f"{training.learning_rate:g}, times {training.decay:g} every {training.decay_every} "
        f"epochs, in batches of {training.batch_size}. Epochs whose weights are averaged at "
        f"the end: {federation.average}. Federated: {len(results['sites'])} sites, FedAvg with "
        f"momentum {federation.momentum:g}, one epoch a round. Untuned: the paper preset, "
        f"{untuned['secnn-lstm'].experiment.study.federation.rounds} epochs from the paper's "
        "rate of 0.001, and no augmentation.",
        tables=[_accuracy(runs, untuned, dataset.unit), _differences(runs, dataset.unit)],
        figures={
            "Accuracy and loss by epoch, over all folds. The curves chose nothing. The last test "
            "point is that of the weights that are scored.": figure
        },
        departures=(*_DEPARTURES, *results["notes"]),
    )


def _accuracy(runs: dict[str, Runs], untuned: dict[str, Trained], unit: str) -> Table:
    rows: list[tuple[Cell, ...]] = [
        (title, Score(published), *map(headline, runs[name].arms.values()))
        for name, (title, published) in PUBLISHED.items()
    ]
    rows += [
        (
            f"{title}, untuned",
            Score(published),
            headline(untuned[name].results["arms"]["pooled"]),
            None,
            None,
        )
        for name, (title, published) in PUBLISHED.items()
    ]
    sound = runs["secnn-lstm"].sound
    votes = (_by_recording(sound, arm) for arm in ("pooled", "federated"))
    rows.append(("SECNN-LSTM, one answer for a whole recording", None, None, *votes))
    note = (
        f"Ours is balanced accuracy of single chunks, with intervals over {unit}s. Chance "
        f"is {sound.results['chance']:.0%}. Sound and federated keep each "
        f"{unit} in one fold; as-published and sound pool the data. The last row averages "
        "the chunks' probabilities, which is an easier task than the paper's."
    )
    return Table("Accuracy", ("Model", *COLUMNS), rows, note)


def _by_recording(trained: Trained, arm: Arm) -> Score:
    """A recording of several classes gives one answer for each."""
    windows = trained.experiment.windows
    tested = np.concatenate([fold.test for fold in trained.folds])
    found = pd.DataFrame(np.concatenate([own.probabilities for own in trained.outcomes[arm]]))
    keys = [windows.labels[tested], windows.subjects[tested], windows.recordings[tested]]
    answers = found.groupby(keys).mean().idxmax(axis=1)
    labels, subjects = (answers.index.get_level_values(n).to_numpy() for n in (0, 1))
    tally = metrics.confusions(labels, answers.to_numpy(int), subjects, n_classes=found.shape[1])
    score = metrics.estimate(metrics.subject_scores(tally))
    return Score(score.mean, score.interval if metrics.has_spread(tally) else None)


def _differences(runs: dict[str, Runs], unit: str) -> Table:
    whole = counts(runs["secnn-lstm"].sound, "pooled")
    ablation = {"cnn-lstm": gain(whole, counts(runs["cnn-lstm"].sound, "pooled"))}
    rows: list[tuple[Cell, ...]] = [
        (title, *leak_and_federation(runs[name]), ablation.get(name))
        for name, (title, _) in PUBLISHED.items()
    ]
    columns = ("Model", "As-published − sound", "Federated − sound", "SECNN-LSTM − this, sound")
    note = f"Points of balanced accuracy, paired over {unit}s, with uncorrected 95% intervals."
    return Table("What the split, federation and excitation change", columns, rows, note)


def _curves(runs: dict[str, Runs]) -> Figure:
    figure = new_figure(7)
    panels = figure.subplots(3, len(PUBLISHED), sharex=True, sharey="row")
    curves = {
        "balanced_accuracy": "Test accuracy",
        "test_loss": "Test loss",
        "training_loss": "Training loss",
    }
    for column, (name, (title, _)) in zip(panels.T, PUBLISHED.items(), strict=True):
        column[0].set_title(title)
        for axes, (key, label) in zip(column, curves.items(), strict=True):
            for arm, scores in runs[name].arms.items():
                values = scores["curves"][key]
                axes.plot(range(1, len(values) + 1), values, label=arm, **LINES[arm])
            axes.set(xlabel="Epoch, or round", ylabel=label)
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            axes.grid(axis="y", color=GRID_LINE)
            axes.label_outer()
    panels[0, 0].yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    return figure


PAPER = Paper(
    citation="Wang, Fang and Sheng, Prediction of Epileptic EEG Signal Based on SECNN-LSTM, "
    "Journal of New Media, 2022",
    needs="The Bonn recordings in --data, as five zips or one CSV. Or your own site folders.",
    datasets=("bonn", "folder", "synthetic"),
    detect=first_of("bonn", default="bonn"),
    time="40 CPU minutes on Bonn, or 6 with --quick.",
    reproduce=reproduce,
)
