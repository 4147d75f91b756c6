"""The sums over a site's people that answer an order, as study/diagnosis/layout.py has them."""

import hashlib

import numpy as np
import torch
from scipy.special import softmax

from client.learning.diagnosis.people import people_features, people_logits
from client.learning.examples import Examples
from client.learning.limits import NO_LIMITS, Limits
from client.learning.training import model_with, train_round
from models.weights import Weights, get_weights, prefixed, under
from study.diagnosis import scores
from study.diagnosis.calibration import score_moments
from study.diagnosis.layout import BINS
from study.messages import Order
from study.seeds import derive_seed

Arrays = dict[str, np.ndarray]


def folds_of(examples: Examples, n_folds: int, name: str, least: int) -> np.ndarray:
    """Each person's fold (n_people,), from 1.

    Sums with and without a fold differ by that fold's people, so a class is cut into no smaller
    parts than `least`. Nothing that the coordinator sends can change who is together.
    """
    lots = np.array([hashlib.sha256(subject.encode()).hexdigest() for subject in examples.people])
    labels, folds, first = examples.person_labels, np.zeros(len(lots), int), derive_seed(name) % 60
    for label in np.unique(labels) if n_folds else ():
        own = np.flatnonzero(labels == label)
        parts = np.arange(len(own)) % max(min(n_folds, len(own) // least), 1)
        folds[own[lots[own].argsort()]] = (first + parts) % n_folds + 1
        first += parts[-1] + 1
    return folds


def site_sums(
    order: Order, examples: Examples, *, name: str, device: str, limits: Limits = NO_LIMITS
) -> Weights:
    """Without noise. Empty unless the study is at the level subject."""
    if not order.state:
        return {}
    study, labels = order.study, examples.person_labels
    left = study.federation.rounds - order.round
    folds = folds_of(examples, study.federation.cross_validation, name, limits.min_subjects)
    classes = np.eye(len(study.classes))[labels]
    sums: Arrays = {"people": classes.sum(axis=0)}
    if not left:
        described = people_features(study.spec, examples)
        sums["features"] = np.array([described.sum(axis=0), (described**2).sum(axis=0)])
    if study.from_sums:
        sums |= _ridge_sums(order.state, examples.person_means, classes, folds)
    elif left:
        sums |= _fold_training(order, examples, folds, name, device)
    # The last round but one calibrates the probabilities that the last one tallies.
    if folds.any() and left < 2 and order.round > 1:
        held_out, priors = _held_out_scores(order, examples, classes, folds, device)
        known = ~np.isnan(held_out[:, 0])
        sums["held_out"] = score_moments(held_out[known], classes[known], priors[known])
        if not left and limits.share_scores and known.sum() >= limits.min_subjects:
            sums |= _tally(order.state, held_out[known], labels[known], priors[known], classes)
    return order.empty_update.sums | {
        key: torch.tensor(value).double() for key, value in sums.items()
    }


def _ridge_sums(state: Weights, x: np.ndarray, classes: np.ndarray, folds: np.ndarray) -> Arrays:
    """From features (n, n_features), one-hot classes (n, n_classes) and folds (n,)."""
    models: list[Arrays] = []
    for number in range(len(state["weight"])):
        trains = (folds != number) | (number == 0)
        own, member = x[trains], classes[trains].T
        forms = np.array([own, own - own.sum(axis=0) / max(len(own), 1)])
        used = forms[int(bool(state["harmonised"]))]
        sums = {"count": member.sum(axis=1), "total": member @ forms, "square": member @ forms**2}
        for key in ("weight", "direction"):
            sums[f"along_{key}"] = (member[:, None] * (state[key][number].numpy() @ used.T)) @ used
        models.append(sums)
    centred = classes - classes.mean(axis=0)
    return {"sites": np.array(1), "label_scatter": centred.T @ centred} | {
        key: np.stack([own[key] for own in models], axis=int(key in ("total", "square")))
        for key in models[0]
    }


def _fold_model(order: Order, number: int, device: str) -> torch.nn.Module:
    return model_with(order.study, under(f"fold-{number}", order.state), device)


def _fold_training(
    order: Order, examples: Examples, folds: np.ndarray, name: str, device: str
) -> Arrays:
    """A round of each fold's network, times its number of people. `folds` is (n_people,)."""
    study, names = order.study, np.array(list(examples.people))
    sums = {"fold_people": np.zeros(study.federation.cross_validation)}
    for number in range(1, study.federation.cross_validation + 1):
        trainers = names[folds != number]
        own = examples.take(np.isin(np.asarray(examples.subjects), trainers))
        if len(own) < 2:
            continue
        model = _fold_model(order, number, device)
        seed = derive_seed(study.seed, order.fold, name, order.round, number)
        train_round(model, None, own, study.training, round=order.round, seed=seed, by_person=True)
        sums["fold_people"][number - 1] = len(trainers)
        trained = prefixed(f"fold-{number}", get_weights(model))
        sums |= {key: len(trainers) * value.double().numpy() for key, value in trained.items()}
    return sums


def _held_out_scores(
    order: Order, examples: Examples, classes: np.ndarray, folds: np.ndarray, device: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each person's scores by the model that left them out, and the class shares that it assumes.

    Both are (n_people, n_classes). A score is NaN where nobody was left to centre the site by.
    """
    state, names = order.state, np.array(list(examples.people))
    found, priors = np.full(classes.shape, np.nan), np.full(classes.shape, 1 / classes.shape[1])
    for number in np.unique(folds):
        tested = folds == number
        if not order.study.from_sums:
            own = examples.take(np.isin(np.asarray(examples.subjects), names[tested]))
            found[tested] = people_logits(_fold_model(order, number, device), own)
            continue
        each = examples.person_means @ state["weight"][number].numpy().T
        if not state["harmonised"]:
            found[tested] = each[tested] + state["bias"][number].numpy()
        elif not tested.all():
            found[tested] = each[tested] - each[~tested].mean(axis=0)
            priors[tested] = classes[~tested].mean(axis=0)
    return found, priors


def _tally(
    state: Weights, found: np.ndarray, labels: np.ndarray, priors: np.ndarray, classes: np.ndarray
) -> Arrays:
    """From the scores (n, n_classes) of those who were held out, and everyone's one-hot classes."""
    n_classes, matrix = found.shape[1], state["matrix"].numpy()
    logits = found @ matrix.T + priors @ state["class_logits"].numpy() if matrix.any() else found
    probabilities = softmax(logits, axis=1)
    confusion, histogram = np.zeros((n_classes, n_classes)), np.zeros((n_classes, n_classes, BINS))
    np.add.at(confusion, (labels, probabilities.argmax(axis=1)), 1)
    bins = scores.histogram_bins(probabilities)
    np.add.at(histogram, (labels[:, None], np.arange(n_classes), bins), 1)
    return {
        "tally/confusion": confusion,
        "tally/histogram": histogram,
        "tally/pairs": scores.within_site_pairs(labels, probabilities),
        "tally/site_guess": scores.site_guess(classes.sum(axis=0), state["people"].numpy()),
    }
