"""The paper's Table 2 beside ours, and what the split and the federation change."""

from dataclasses import dataclass

import numpy as np

from server.report.wording import points, points_range
from sim.evaluation.scores import Json
from sim.reproduce.reproduction import COLUMNS, Cell, Score, Table, headline
from sim.reproduce.request import Trained
from study import metrics
from study.schema import Arm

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


@dataclass(frozen=True, kw_only=True)
class Runs:
    """Of one network."""

    leaky: Trained
    sound: Trained

    @property
    def arms(self) -> dict[str, Json]:
        return {
            "as-published": self.leaky.results["arms"]["pooled"],
            "sound": self.sound.results["arms"]["pooled"],
            "federated": self.sound.results["arms"]["federated"],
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
    camnn = _counts(runs["camnn"].sound, "pooled")
    rows: list[tuple[Cell, ...]] = []
    for name, (title, _) in PUBLISHED.items():
        sound = _counts(runs[name].sound, "pooled")
        leak = gain(_counts(runs[name].leaky, "pooled"), sound)
        federation = gain(_counts(runs[name].sound, "federated"), sound)
        rows.append((title, leak, federation, None if name == "camnn" else gain(camnn, sound)))
    columns = ("Model", "As-published − sound", "Federated − sound", "CAMNN − this model, sound")
    note = (
        "Points of balanced accuracy, paired over subjects. In brackets: the 95% interval, not "
        "corrected for the number of comparisons. One that spans 0 shows no clear difference."
    )
    return Table("What the split, federation and network change", columns, rows, note)


def gain(first: np.ndarray, second: np.ndarray) -> str:
    """Between two arms' confusion counts of the same subjects."""
    gains = metrics.subject_scores(first) - metrics.subject_scores(second)
    found = metrics.estimate(gains, bounds=(-1, 1))
    spread = found.interval and metrics.has_spread(first)
    return points(found.mean) + (f" ({points_range(found.interval)})" if spread else "")


def _counts(trained: Trained, arm: Arm) -> np.ndarray:
    windows = trained.experiment.windows
    tested = np.concatenate([fold.test for fold in trained.folds])
    predicted = np.concatenate([own.probabilities for own in trained.outcomes[arm]]).argmax(axis=1)
    n_classes = len(trained.experiment.study.classes)
    return metrics.confusions(
        windows.labels[tested], predicted, windows.subjects[tested], n_classes=n_classes
    )
