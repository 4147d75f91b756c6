"""The paper's Table 2 beside ours, and what the split and the federation change."""

from sim.reproduce.reproduction import COLUMNS, Cell, Score, Table, headline
from sim.reproduce.runs import Runs, counts, gain, leak_and_federation

_METRICS = ("accuracy", "precision", "recall", "specificity", "f1")
# By the registry's name: the paper's name, and its five metrics.
PUBLISHED = {
    "camnn": ("CAMNN", (0.92, 0.93, 0.92, 0.90, 0.92)),
    "deepnet": ("DeepConvNet", (0.80, 0.83, 0.77, 0.83, 0.80)),
    "eegnet": ("EEGNet", (0.76, 0.82, 0.69, 0.83, 0.75)),
    "cnn": ("CNN", (0.72, 0.75, 0.77, 0.76, 0.76)),
    "lstm": ("LSTM", (0.60, 0.54, 0.89, 0.53, 0.67)),
    "rnn": ("RNN", (0.52, 0.60, 0.46, 0.64, 0.52)),
}


def accuracy(runs: dict[str, Runs]) -> Table:
    rows: list[tuple[Cell, ...]] = [
        (title, Score(published[0]), *map(headline, runs[name].arms.values()))
        for name, (title, published) in PUBLISHED.items()
    ]
    note = (
        "Ours is balanced accuracy, as the mean over subjects. Chance is "
        f"{runs['camnn'].sound.results['chance']:.0%}. Sound and federated keep each subject in "
        "one fold; as-published and sound pool the data."
    )
    return Table("Accuracy", ("Model", *COLUMNS), rows, note)


def five_metrics(runs: dict[str, Runs]) -> Table:
    rows: list[tuple[Cell, ...]] = []
    for name, (title, published) in PUBLISHED.items():
        rows.append((f"{title}, published", *map(Score, published)))
        for arm, scores in runs[name].arms.items():
            ours = (None if scores[key] is None else Score(scores[key]) for key in _METRICS)
            rows.append((f"{title}, ours {arm}", *ours))
    classes = runs["camnn"].sound.results["classes"]
    note = "Over all test windows together. " + (
        f"Our positive class is “{classes[1]}”, and the paper's is “attentive”."
        if len(classes) == 2
        else "Each class is scored against the rest, and the classes are averaged."
    )
    return Table("The five metrics", ("Model", *map(str.capitalize, _METRICS)), rows, note)


def differences(runs: dict[str, Runs]) -> Table:
    camnn = counts(runs["camnn"].sound, "pooled")
    rows: list[tuple[Cell, ...]] = []
    for name, (title, _) in PUBLISHED.items():
        lead = None if name == "camnn" else gain(camnn, counts(runs[name].sound, "pooled"))
        rows.append((title, *leak_and_federation(runs[name]), lead))
    columns = ("Model", "As-published − sound", "Federated − sound", "CAMNN − this model, sound")
    note = (
        "Points of balanced accuracy, paired over subjects. In brackets: the 95% interval, not "
        "corrected for the number of comparisons. One that spans 0 shows no clear difference."
    )
    return Table("What the split, federation and network change", columns, rows, note)
