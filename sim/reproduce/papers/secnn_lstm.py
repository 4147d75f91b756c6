"""SECNN-LSTM and its ablation, on the Bonn recordings."""

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from server.report.plots import styled
from server.report.wording import target_data
from sim.recipes import recipe_for
from sim.reproduce.detection import first_of
from sim.reproduce.reproduction import COLUMNS, Cell, Paper, Reproduction, Score, Table, headline
from sim.reproduce.request import Request
from sim.reproduce.runs import LINES, Runs, counts, gain, leak_and_federation, read_once, three_ways
from study.file import Tables
from study.resolve import merge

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
    tuned = recipe_for({"model": {"name": "secnn-lstm"}, "simulation": {"dataset": "bonn"}})
    shared = merge(tuned, {"signal": {"alignment": "none"}}, QUICK if request.quick else FULL)
    dataset, n_subjects = read_once(request, shared)
    folds = max(min(shared["simulation"]["folds"], n_subjects), 2)
    runs = {
        name: three_ways(
            request,
            dataset,
            merge(shared, {"model": {"name": name}, "simulation": {"folds": folds}}),
            once=True,
        )
        for name in PUBLISHED
    }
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
        target_data=f"{target_data(results).split(': ', 1)[1]} As-published trains on their other "
        "chunks, with labels.",
        schedule=f"{folds} folds, {federation.rounds} epochs, one seed. Adam at "
        f"{training.learning_rate:g}, times {training.decay:g} every {training.decay_every} "
        f"epochs, in batches of {training.batch_size}. Epochs whose weights are averaged at "
        f"the end: {federation.average}. Federated: {len(results['sites'])} sites, FedAvg with "
        f"momentum {federation.momentum:g}, one epoch a round.",
        tables=[_accuracy(runs, dataset.unit), _differences(runs, dataset.unit)],
        figures={
            "Accuracy and loss by epoch, over all folds. The curves chose nothing. The last test "
            "point is that of the weights that are scored.": figure
        },
        departures=(*_DEPARTURES, *results["notes"]),
    )


def _accuracy(runs: dict[str, Runs], unit: str) -> Table:
    rows: list[tuple[Cell, ...]] = [
        (title, Score(published), *map(headline, runs[name].arms.values()))
        for name, (title, published) in PUBLISHED.items()
    ]
    note = (
        f"Ours is balanced accuracy of single chunks, with its 95% interval over {unit}s. Chance "
        f"is {runs['secnn-lstm'].sound.results['chance']:.0%}. Sound and federated keep each "
        f"{unit} in one fold; as-published and sound pool the data."
    )
    return Table("Accuracy", ("Model", *COLUMNS), rows, note)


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
    figure = Figure((9.4, 7), layout="constrained")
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
            axes.grid(axis="y", color="#e8ebef")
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
    time="TIME",
    reproduce=reproduce,
)
