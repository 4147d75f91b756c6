"""At the level subject, a test person's windows give one answer, as `predict` would give it."""

from collections.abc import Mapping

import numpy as np
from scipy.special import softmax

from client.eeg.windows import by_subject
from client.learning.diagnosis import people as judging
from client.learning.examples import Examples
from client.learning.training import model_with
from server.rounds import Round
from sim.evaluation.experiment import Experiment
from study.diagnosis.training_people import TrainingPeople


def person_probabilities(
    experiment: Experiment,
    last: Round,
    training: Mapping[str, Examples],
    tested: np.ndarray,
    probabilities: np.ndarray,
) -> np.ndarray:
    """The `probabilities` (n, n_classes) of the `tested` rows (n,), each made its person's."""
    rows = by_subject(experiment.windows.subjects[tested])
    logits = np.array([judging.person_logits(probabilities[own]) for own in rows.values()])
    homes = np.array([experiment.homes[subject] for subject in rows])
    if last.state.get("harmonised"):
        people = TrainingPeople.of(last.state)
        model = model_with(experiment.study, last.weights, experiment.device)
        for site in np.unique(homes):
            there = homes == site
            if trainers := training.get(site):
                known = judging.people_logits(model, trainers)
                logits[there] += judging.site_offset(people, known, trainers.person_labels)
            elif there.sum() >= judging.FEWEST_PEOPLE:  # a new site, which has no labels
                logits[there] += judging.site_offset(people, logits[there], None)
    answers = np.empty_like(probabilities)
    for own, answer in zip(rows.values(), softmax(logits, axis=1), strict=True):
        answers[own] = answer
    return answers


def unsure_windows(experiment: Experiment, last: Round, tested: np.ndarray) -> np.ndarray:
    """A mask over the `tested` rows (n,), of the people for whom the model would not vouch."""
    study, people = experiment.study, TrainingPeople.of(last.state)
    unsure = np.zeros(len(tested), dtype=bool)
    for own in by_subject(experiment.windows.subjects[tested]).values():
        features = judging.features(study.spec, experiment.inputs[tested[own]])
        seconds = judging.usable_seconds(study.signal, len(own))
        unsure[own] = bool(judging.doubt(study.spec, people, seconds, features))
    return unsure
