"""Which method runs on which split, and what came of it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sim.evaluation.experiment import Experiment
from sim.evaluation.protocols import Fold
from sim.reproduce.papers.attention_rnn.jobs import run_jobs
from sim.reproduce.papers.attention_rnn.methods import PROPOSED, Fit, Job
from sim.reproduce.papers.attention_rnn.samples import groups
from sim.reproduce.papers.attention_rnn.schedule import SHARE, Schedule
from sim.reproduce.reproduction import Score
from sim.reproduce.request import Request, Trained
from study import metrics
from study.seeds import derive_seed

# The paper's Table 4.
PUBLISHED = {
    "SVM": 0.355,
    "RNN": 0.674,
    "XGBoost": 0.6322,
    "CNN": 0.524,
    "RF": 0.661,
    "DT": 0.306,
    "LDA": 0.342,
    "RNN+SVM": 0.689,
    "PCA+XGBoost": 0.723,
    "PCA+RNN+XGBoost": 0.643,
    "EIG+RNN+XGBoost": 0.501,
    "EIG+PCA+XGBoost": 0.63,
    "DWT+XGBoost": 0.67,
    PROPOSED: 0.804,
}
DECODER, PER_SITE = "RNN+AB", f"{PROPOSED}, boosted per site"
LEAKY, SOUND, FEDERATED = SPLITS = ("as-published", "sound", "federated")
SIZE, TRAINING_SHARE = "Hidden size", "Training share"
_DECODERS = {"RNN+SVM": "RNN", PROPOSED: DECODER}  # whose network is scored alone too


@dataclass(frozen=True)
class Tested:
    """Of all folds together."""

    labels: np.ndarray
    subjects: np.ndarray
    probabilities: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        """Of shape (subjects, true class, predicted class)."""
        predicted, n_classes = self.probabilities.argmax(axis=1), self.probabilities.shape[1]
        return metrics.confusions(self.labels, predicted, self.subjects, n_classes=n_classes)

    @property
    def accuracy(self) -> float:
        return float(np.mean(self.probabilities.argmax(axis=1) == self.labels))

    def balanced(self, *, interval: bool) -> Score:
        counts = self.counts
        found = metrics.estimate(metrics.subject_scores(counts))
        return Score(
            found.mean, found.interval if interval and metrics.has_spread(counts) else None
        )


@dataclass(frozen=True)
class Point:
    """Of a sweep."""

    tested: Tested
    fit: Fit


@dataclass(frozen=True)
class Findings:
    methods: dict[str, dict[str, Tested]]  # by split and method
    sweeps: dict[str, dict[str, dict[float, Point]]]  # by what was varied, split and value


def shuffled(experiment: Experiment, share: float) -> Fold:
    """The paper's split: time samples dealt at random. A smaller share tests on more."""
    seed = derive_seed(experiment.study.seed, LEAKY)
    order = np.random.default_rng(seed).permutation(len(experiment.windows))
    train, test = np.split(order, [int(share * len(order))])
    return Fold(name=LEAKY, train={"all": np.sort(train)}, test=np.sort(test))


def earliest(experiment: Experiment, fold: Fold, share: float) -> Fold:
    """The fold's test subjects, and the earlier `share` of each training subject's classes."""
    rows = np.concatenate(list(fold.train.values()))
    kept = [own[: math.ceil(share * len(own))] for own in groups(experiment.windows, rows)]
    return replace(fold, train={"all": np.sort(np.concatenate(kept))})


def find(request: Request, trained: Trained, schedule: Schedule) -> Findings:
    experiment, folds = trained.experiment, trained.folds
    encoders, leaky = trained.outcomes["federated"], shuffled(experiment, SHARE)
    plan: dict[tuple, list[Job]] = {
        (split, method): [Job(method, fold) for fold in own]
        for split, own in ((LEAKY, [leaky]), (SOUND, folds))
        for method in PUBLISHED
        if method not in _DECODERS.values()
    }
    shared = [
        Job(PROPOSED, fold, arm="federated", encoder=outcome.weights)
        for fold, outcome in zip(folds, encoders, strict=True)
    ]
    plan[FEDERATED, PROPOSED] = shared
    plan[FEDERATED, PER_SITE] = [replace(job, arm="per-site") for job in shared]
    plan[FEDERATED, "XGBoost"] = [Job("XGBoost", fold, arm="federated") for fold in folds]
    for size in schedule.sizes:
        plan[SIZE, LEAKY, size] = [Job(PROPOSED, leaky, size)]
        plan[SIZE, SOUND, size] = [Job(PROPOSED, folds[0], size)]
    for share in schedule.shares:
        plan[TRAINING_SHARE, LEAKY, share] = [Job(PROPOSED, shuffled(experiment, share))]
        plan[TRAINING_SHARE, SOUND, share] = [Job(PROPOSED, earliest(experiment, folds[0], share))]
    jobs = {(key, n): job for key, own in plan.items() for n, job in enumerate(own)}
    fits = run_jobs(request, experiment, jobs, schedule)

    def tested(own: list[Job], probabilities: list[np.ndarray]) -> Tested:
        rows, windows = np.concatenate([job.fold.test for job in own]), experiment.windows
        return Tested(windows.labels[rows], windows.subjects[rows], np.concatenate(probabilities))

    found = Findings(
        {split: {} for split in SPLITS},
        {varied: {LEAKY: {}, SOUND: {}} for varied in (SIZE, TRAINING_SHARE)},
    )
    found.methods[FEDERATED][DECODER] = tested(shared, [own.probabilities for own in encoders])
    for key, own in plan.items():
        parts = [fits[key, n] for n in range(len(own))]
        result = tested(own, [part.probabilities for part in parts])
        match key:
            case varied, split, value:
                found.sweeps[varied][split][value] = Point(result, parts[0])
            case split, method:
                found.methods[split][method] = result
                if split != FEDERATED and method in _DECODERS:
                    decoded = [part.decoded for part in parts]
                    found.methods[split][_DECODERS[method]] = tested(own, decoded)
    return found
